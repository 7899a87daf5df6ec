"""A run's convergence, effectivity and times."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from ..inputs.options import PARTS
from ..inputs.schemes import SCHEMES
from .records import Series
from .style import BLUE, MARKERS, PLAIN, legend_beside, log_ticks, say_empty

QUANTITIES = ("estimator", "error")

# A line with the optimal slope stands this factor above the curves.
_SLOPE_CLEARANCE = 1.5
_SLOPE_DASHES = ("--", ":", "-.")


def draw_convergence(series: Series, quantity: str, axes: Axes) -> None:
    """Draw the estimator or the error against Ndof, with its parts."""
    ndofs, values = series.points(quantity)
    if values:
        axes.plot(ndofs, values, color="k", marker="o", markersize=4, linewidth=2, label="total")
    for number, part in enumerate(() if series.is_simulation else PARTS):
        ndofs, values = series.points(f"{quantity}_{part}")
        if values:
            axes.plot(
                ndofs,
                values,
                color=f"C{number}",
                marker=MARKERS[number + 1],
                markersize=3,
                linewidth=1,
                label=part,
            )
    finish_convergence([series], quantity, axes)


def finish_convergence(runs: Iterable[Series], quantity: str, axes: Axes) -> None:
    """Add the optimal slopes, the scales, the labels and the legend to the runs' curves."""
    _draw_optimal_slopes(runs, quantity, axes)
    axes.set(xlabel="Ndof", ylabel=quantity)
    if not axes.lines:
        say_empty(axes, f"no level has a positive {quantity}")
        return
    axes.set(xscale="log", yscale="log")
    log_ticks(axes.xaxis)
    log_ticks(axes.yaxis)
    axes.grid(color="0.9")
    handles, _ = axes.get_legend_handles_labels()
    if handles:
        legend_beside(axes)


def _draw_optimal_slopes(runs: Iterable[Series], quantity: str, axes: Axes) -> None:
    """Draw a line for each optimal rate, above the finer half of the curves that should have it."""
    curves_by_rate: dict[Fraction, list[np.ndarray]] = {}
    for series in runs:
        ndofs, values = series.points(quantity)
        if series.is_simulation:
            continue
        if series.dim and series.scheme in SCHEMES and len(set(ndofs)) > 1:
            # The error falls as h^order, and h as Ndof^(−1 / dim).
            rate = Fraction(SCHEMES[series.scheme].order, series.dim)
            curves_by_rate.setdefault(rate, []).append(np.array([ndofs, values], float))
    for rate, dashes in zip(sorted(curves_by_rate), cycle(_SLOPE_DASHES), strict=False):
        all_ndofs, all_values = np.concatenate(curves_by_rate[rate], axis=1)
        middle = np.sqrt(all_ndofs.min() * all_ndofs.max())
        constants = all_values * all_ndofs ** float(rate)
        constant = _SLOPE_CLEARANCE * constants[all_ndofs >= middle].max()
        ends = np.array([middle, all_ndofs.max()])
        heights = constant / ends ** float(rate)
        axes.plot(ends, heights, color="0.4", linestyle=dashes, label=f"slope −{rate}")


def draw_effectivity(series: Series, axes: Axes) -> None:
    """Draw the estimator over the error against Ndof, on a scale that includes zero."""
    ndof, values = series.points("effectivity")
    axes.set(xlabel="Ndof", ylabel="effectivity (estimator / error)")
    if not ndof:
        say_empty(axes, "no level has an effectivity")
        return
    axes.plot(ndof, values, marker="o", markersize=4)
    axes.update_datalim([(ndof[0], 0)])
    axes.set_xscale("log")
    log_ticks(axes.xaxis)
    axes.grid(color="0.9")


def draw_times(seconds: Mapping[str, float], axes: Axes) -> None:
    """Draw a bar for each phase, with the longest at the top."""
    phases = sorted(seconds, key=lambda phase: seconds[phase])
    bars = axes.barh(range(len(phases)), [seconds[phase] for phase in phases], color=BLUE)
    axes.set_yticks(range(len(phases)), [phase.replace("_", " ") for phase in phases], **PLAIN)
    axes.bar_label(bars, fmt="{:,.2f}", padding=3, fontsize="small")
    axes.margins(x=0.18)
    axes.set(xlabel="seconds, over all levels", ylabel="phase")
