"""The figures by which a sweep's cases are compared, in its table and in its curves alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..inputs.units import heading
from .records import StoredCase, Sweep


@dataclass(frozen=True)
class CaseFigure:
    """A figure of a finished case, with its title and its format. A case may lack it."""

    title: str
    of: Callable[[StoredCase], float | None]
    format: str = ".4g"

    def text(self, case: StoredCase) -> str:
        value = self.of(case)
        return "" if value is None else format(value, self.format)


def case_figures(sweep: Sweep) -> dict[str, CaseFigure]:
    """Return the figures that a sweep has, by the names that `plot_tradeoff` takes."""
    labels = sweep.labels
    figures = {}
    has_misfits = any(case.misfits for case in sweep.finished)
    if has_misfits or sweep.trades_misfit:
        figures["misfit"] = CaseFigure("misfit ‖y − target‖", _misfit_norm)
    # Several observations have no common mean.
    if has_misfits and all(len(case.misfits) == 1 for case in sweep.finished):
        title = labels.state_title("RMS misfit")
        figures["rms"] = CaseFigure(title, lambda case: case.misfits[0].rms)
    if has_misfits:
        figures["worst"] = CaseFigure(labels.state_title("worst misfit"), _worst)
    if not sweep.is_simulation:
        power = heading("power ‖u‖₁", labels.of_total)
        figures["control_l1"] = CaseFigure(power, lambda case: case.last["control_l1"])
        support = "support (share of the domain)"
        figures["support"] = CaseFigure(support, lambda case: case.last["support"], ".1%")
    if any(case.state for case in sweep.finished):
        highest = labels.state_title(f"highest {labels.state_name}")
        lowest = labels.state_title(f"lowest {labels.state_name}")
        figures["state_highest"] = CaseFigure(highest, _highest, ".6g")
        figures["state_lowest"] = CaseFigure(lowest, _lowest, ".6g")
    for name in dict.fromkeys(name for case in sweep.finished for name in case.probes):
        title = labels.state_title(f"probe {name}")
        figures[f"probes.{name}"] = CaseFigure(title, partial(_probe, name), ".6g")
    for name in dict.fromkeys(each["name"] for case in sweep.finished for each in case.limits):
        title = labels.state_title(f"margin of {name}")
        figures[f"limits.{name}"] = CaseFigure(title, partial(_margin, name), "+.3g")
    return figures


def shown_figures(sweep: Sweep) -> dict[str, CaseFigure]:
    """Return the figures of the page, which has one measure of the misfit."""
    figures = case_figures(sweep)
    if "rms" in figures:
        del figures["misfit"]
    return figures


def shown_misfit(sweep: Sweep) -> str:
    """Return the name of the page's measure of the misfit."""
    return "rms" if "rms" in case_figures(sweep) else "misfit"


def _misfit_norm(case: StoredCase) -> float:
    return math.sqrt(2 * max(case.last["cost_misfit"], 0))


def _worst(case: StoredCase) -> float | None:
    return max((misfit.worst for misfit in case.misfits), default=None)


def _highest(case: StoredCase) -> float | None:
    return case.state["highest"]["value"] if case.state else None


def _lowest(case: StoredCase) -> float | None:
    return case.state["lowest"]["value"] if case.state else None


def _probe(name: str, case: StoredCase) -> float | None:
    return case.probes.get(name)


def _margin(name: str, case: StoredCase) -> float | None:
    return next((each["margin"] for each in case.limits if each["name"] == name), None)
