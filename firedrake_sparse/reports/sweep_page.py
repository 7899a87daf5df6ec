"""What the page of a sweep holds."""

from collections import Counter
from pathlib import Path
from urllib.parse import quote

from ..inputs.settings import flattened
from ..inputs.units import heading
from ..inputs.values import Value
from ..storage.directory import REPORT
from .case_figures import CaseFigure, shown_figures
from .content import (
    Page,
    PageTable,
    PageWarning,
    columns_with_figures,
    history_caption,
    history_cells,
    history_headings,
    value_text,
)
from .records import StoredCase, Sweep, read_sweep, read_tables
from .sweep_figures import sweep_pictures

# These columns say what a level cost, and not what its case found.
_LEFT_OUT = ("cells", "newton_iterations", "seconds")


def sweep_page(directory: Path) -> Page:
    """Read a sweep, however far its cases got."""
    sweep = read_sweep(directory)
    counts = Counter(case.status for case in sweep.cases)
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    failed = [case for case in sweep.cases if case.status in ("failed", "unreadable")]
    keys = _problem_keys(sweep)
    problem = [
        (key, "swept" if key in sweep.keys else value_text(value)) for key, value in keys.items()
    ]
    notes = []
    if "exact.state" in keys:
        notes.append(
            "The target and the source are derived from [exact], "
            "so they may differ between the cases."
        )
    return Page(
        kind="Sweep",
        status="finished" if set(counts) == {"finished"} else "incomplete",
        message=f"{len(sweep.cases)} case(s): {tally}",
        warnings=_warnings(sweep),
        notes=notes,
        pictures=sweep_pictures(sweep, notes),
        cases=_cases_table(sweep),
        failures=[(case.label, case.message) for case in failed],
        outcome_title="The cases compared",
        levels=_levels_table(sweep),
        lists={"Problem": problem},
    )


def _problem_keys(sweep: Sweep) -> dict[str, Value]:
    """Return the keys of the first finished case, which stands for all."""
    if not sweep.finished:
        return {}
    return dict(flattened(read_tables(sweep.finished[0].directory)))


def _cases_table(sweep: Sweep) -> PageTable:
    """List what each finished case has found."""
    figures = shown_figures(sweep) if sweep.finished else {}
    figures.pop("support", None)
    if sweep.finished and not sweep.is_simulation:
        figures["actuators"] = CaseFigure("actuators", lambda case: case.last["actuators"], "d")
    rows = []
    for case in sweep.cases:
        cells = [figure.text(case) if case.is_finished else "" for figure in figures.values()]
        rows.append([*_values(sweep, case), case.status, *cells])
    headings = [*_key_headings(sweep), "status", *(figure.title for figure in figures.values())]
    return PageTable(headings, rows, links=[_link(case) for case in sweep.cases])


def _levels_table(sweep: Sweep) -> PageTable:
    """List the last level of each case that has one."""
    begun = [case for case in sweep.cases if case.series.rows]
    known = columns_with_figures([case.last for case in begun], sweep.is_simulation)
    columns = [name for name in known if name not in _LEFT_OUT]
    rows = [[*_values(sweep, case), *history_cells(case.last, columns)] for case in begun]
    headings = [*_key_headings(sweep), *history_headings(columns, sweep.labels)]
    return PageTable(headings, rows, history_caption(sweep.labels))


def _key_headings(sweep: Sweep) -> list[str]:
    labels = sweep.labels
    return [heading(key, labels.of_key(key)) for key in sweep.keys]


def _values(sweep: Sweep, case: StoredCase) -> list[str]:
    return [value_text(case.values[key]) for key in sweep.keys]


def _link(case: StoredCase) -> str | None:
    """Return the address of a case's own report, if it has one with results."""
    if not case.series.rows or not (case.directory / REPORT).exists():
        return None
    return f"./{quote(case.directory.name)}/{REPORT}"


def _warnings(sweep: Sweep) -> list[PageWarning]:
    """Return each warning once, with the cases that have it."""
    labels_by_warning: dict[tuple[str, str], list[str]] = {}
    for case in sweep.cases:
        for warning in case.warnings:
            code = warning["code"]
            message = warning["message"]
            if code == "unsettled":
                # Each case has figures of its own in this message.
                message = "The answer has not settled. See each report."
            labels_by_warning.setdefault((code, message), []).append(case.label)
    warnings = []
    for (code, message), labels in labels_by_warning.items():
        cases = "every case" if len(labels) == len(sweep.cases) else "; ".join(labels)
        warnings.append(PageWarning(code, message, cases))
    return warnings
