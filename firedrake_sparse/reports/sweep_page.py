"""What the page of a sweep holds."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

from ..inputs.settings import flattened
from ..inputs.values import Value
from ..storage.directory import REPORT
from .content import (
    HEADINGS,
    Page,
    PageTable,
    PageWarning,
    columns_with_figures,
    history_cells,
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
        table_title="Cases",
        table=_cases_table(sweep),
        lists={
            "Failures": [(case.label, case.message) for case in failed],
            "Problem": problem,
        },
    )


def _problem_keys(sweep: Sweep) -> dict[str, Value]:
    """Return the keys of the first finished case, which stands for all."""
    if not sweep.finished:
        return {}
    return dict(flattened(read_tables(sweep.finished[0].directory)))


def _cases_table(sweep: Sweep) -> PageTable:
    last_levels: list[Mapping[str, object]] = [
        case.last if case.series.rows else {} for case in sweep.cases
    ]
    columns = [name for name in columns_with_figures(last_levels) if name not in _LEFT_OUT]
    rows = []
    for case, last in zip(sweep.cases, last_levels, strict=True):
        values = [value_text(case.values[key]) for key in sweep.keys]
        rows.append([*values, case.status, *history_cells(last, columns)])
    headings = [*sweep.keys, "status", *(HEADINGS[name] for name in columns)]
    return PageTable(headings, rows, links=[_link(case) for case in sweep.cases])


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
