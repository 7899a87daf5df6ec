"""A problem's cases on its page: side by side, and then one by one."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ..inputs.units import heading
from ..storage.actuators import DECIDING, totals_by_case
from ..storage.snapshot import Snapshot
from . import answer
from .content import PageCase, PageCases, PageTable, value_text
from .field_figures import case_pictures
from .figures import Picture
from .labels import Labels, is_simulation
from .marks import marks_of, marks_of_limits, probe_places
from .records import misfits_in
from .scene import Scene
from .style import MOST_NUMBERED

# So many cases have pictures. Each takes seconds to draw.
_MOST_DRAWN = 4

Record = Mapping[str, Any]


def marked_scene(snapshot: Snapshot, summary: Record) -> Scene:
    """Return a checkpoint's scene, with the points that a run's or a case's summary names."""
    scene = Scene.stored(snapshot)
    highest = (summary.get("state") or {}).get("highest")
    marks = list(marks_of(scene.labels, highest, misfits_in(summary), snapshot.tables))
    marks += marks_of_limits(scene.labels, summary.get("limits", ()))
    return replace(scene, marks=marks)


def pictures_of_cases(snapshot: Snapshot, summary: Record) -> Iterator[Picture]:
    for case in _drawn(summary):
        yield from case_pictures(marked_scene(snapshot.of_case(case["name"]), case), case["name"])


def cases_on_page(
    summary: Record, tables: Record, snapshot: Snapshot | None, labels: Labels
) -> PageCases | None:
    """Return None unless the run has cases, and has finished."""
    cases = summary.get("cases")
    if not cases:
        return None
    drawn = _drawn(summary) if snapshot else []
    each = [
        PageCase(case["name"], _tables_of(case, tables, snapshot, labels), case in drawn)
        for case in cases
    ]
    return PageCases(_comparison(cases, tables, labels), _totals(snapshot, labels), each)


def _drawn(summary: Record) -> list[Record]:
    """Those that fail a limit come first, and then those with the worst misfit."""

    def concern(case: Record) -> tuple[bool, float]:
        worst = max((misfit["worst"] for misfit in case["misfits"]), default=0.0)
        return not all(each["met"] for each in case["limits"]), worst

    return sorted(summary.get("cases", ()), key=concern, reverse=True)[:_MOST_DRAWN]


def _comparison(cases: list[Record], tables: Record, labels: Labels) -> PageTable:
    columns = [_figures(case, tables, labels) for case in cases]
    rows = [[case["name"], *own.values()] for case, own in zip(cases, columns, strict=True)]
    return PageTable(["", *columns[0]], rows)


def _figures(case: Record, tables: Record, labels: Labels) -> dict[str, str]:
    """A case's cells in the comparison, by their headings."""
    parameters = tables["cases"][case["name"]].get("parameters", {})
    cells = {
        "parameters": ", ".join(f"{key} = {value_text(parameters[key])}" for key in parameters)
    }
    if not is_simulation(tables):
        cells["weight"] = f"{case['weight']:.3g}"
        cells[heading("power", labels.of_total)] = f"{case['control_l1']:.4g}"
    if case["misfits"]:
        for key, name in (("rms", "RMS misfit"), ("worst", "worst misfit")):
            cells[labels.state_title(name)] = ", ".join(f"{m[key]:.4g}" for m in case["misfits"])
    for end in ("lowest", "highest"):
        cells[labels.state_title(end)] = f"{case['state'][end]['value']:.6g}"
    for margin in case["limits"]:
        cells[f"limit {margin['name']}"] = "met" if margin["met"] else "NOT MET"
    return cells


def _totals(snapshot: Snapshot | None, labels: Labels) -> PageTable:
    actuators: list[Any] = snapshot.progress["findings"]["actuators"] if snapshot else []
    if not actuators:
        return PageTable()
    names = ["rating", *totals_by_case(actuators[0])]
    rows = []
    for row in actuators[:MOST_NUMBERED]:
        totals = (f"{each:.4g}" for each in (row["total"], *totals_by_case(row).values()))
        rows.append([row["number"], row["name"], *totals, row[DECIDING]])
    columns = ["", "name", *(heading(name, labels.of_total) for name in names), "decided by"]
    return PageTable(columns, rows, "A rating is enough for every case, at every place.")


def _tables_of(
    case: Record, tables: Record, snapshot: Snapshot | None, labels: Labels
) -> dict[str, PageTable]:
    has_control = not is_simulation(tables)
    misfits = misfits_in(case)
    balance = [flow for flow in case["balance"] if has_control or flow["kind"] != "control"]
    return {
        "Limits": answer.limit_table(case["limits"], labels),
        "How near the target": (
            answer.misfit_table(misfits, labels, has_control) if misfits else PageTable()
        ),
        "Balance of flows": answer.balance_table(balance, labels),
        "Extremes": answer.extremes_table(case["state"], misfits, labels),
        "Probes": answer.probe_table(case["probes"], probe_places(tables), labels),
        "Sensors": answer.sensor_table(snapshot and snapshot.of_case(case["name"]), labels),
    }
