"""What the page of a run holds."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..geometry.arrays import MeshArrays
from ..geometry.sizes import BodySize, misfit_of
from ..inputs.settings import flattened
from ..inputs.units import with_unit
from ..storage.directory import CHECKPOINT, SUMMARY
from ..storage.snapshot import Snapshot, read_snapshot
from ..storage.summary import Verdict
from ..storage.writing import read_json
from . import answer
from .content import (
    Page,
    PageAnswer,
    PageTable,
    PageWarning,
    Remark,
    columns_with_figures,
    history_caption,
    history_cells,
    history_headings,
    value_text,
)
from .field_figures import field_pictures
from .figures import Picture, history_pictures
from .in_time import curves_picture, time_on_page
from .labels import Labels
from .layout import BuiltLayout
from .load_cases import cases_on_page, marked_scene, pictures_of_cases
from .marks import key_to, probe_places
from .records import Series, misfits_in, read_series, read_tables
from .scene import Scene
from .turnable import turnable_view


def run_page(directory: Path, snapshot: Snapshot | None) -> Page:
    """Read a run, however far it got. `snapshot` stands in for its checkpoint."""
    summary = read_json(directory / SUMMARY)
    notes = []
    if snapshot is None and (directory / CHECKPOINT).exists():
        try:
            snapshot = read_snapshot(directory)
        except InputError as error:
            notes.append(f"The fields are not drawn. {error}")
    series = read_series(directory, snapshot.mesh.dim if snapshot else None)
    if not series.rows:
        notes.append("No level has finished.")
    elif snapshot is None and not notes:
        notes.append("The fields are not drawn, because the run has no checkpoint.")
    notes += _doubts(summary, series.is_simulation)

    labels = series.labels
    tables = read_tables(directory)
    problem = [(key, value_text(value)) for key, value in flattened(tables)]
    scene = None
    fields: Iterable[Picture] = ()
    if snapshot:
        problem += _groups(snapshot.mesh)
        scene = marked_scene(snapshot, summary)
        fields = chain(field_pictures(scene), pictures_of_cases(snapshot, summary))
        if scene.subdivisions:
            notes.append(
                "The pictures are drawn on the graded mesh. Each of its cells holds "
                f"{scene.child_count} of those that the figures and solution.pvd come from."
            )
    layout = BuiltLayout.stored(snapshot, labels)
    if layout:
        fields = chain([layout.picture()], fields)
    in_time = summary.get("time")
    if in_time:
        fields = chain(fields, [curves_picture(in_time, tables, labels)])
    page_answer = None
    if series.rows:
        page_answer = _answer(series, summary, tables, snapshot, scene)
    sizes = [_size(body, labels) for body in _bodies(summary)]
    outcome_title = "What the control achieves"
    if series.is_simulation:
        outcome_title = f"The {labels.state_name} in detail"
    return Page(
        kind="Simulation" if series.is_simulation else "Run",
        verdict=_verdict(summary),
        status=summary.get("status"),
        message=_message(summary),
        warnings=_warnings(summary),
        notes=notes,
        answer=page_answer,
        layout=layout.on_page() if layout else None,
        load_cases=cases_on_page(summary, tables, snapshot, labels),
        time=time_on_page(in_time, _actuators_in(snapshot), labels) if in_time else None,
        pictures=chain(fields, history_pictures(series, summary.get("seconds") or {})),
        outcome_title=outcome_title,
        levels=_levels_table(series),
        lists={
            "Meshed size, against the geometry's": sizes,
            "Problem": problem,
            "Software": [*summary.get("versions", {}).items(), ("ranks", summary.get("ranks"))],
        },
    )


def _answer(
    series: Series,
    summary: Mapping[str, Any],
    tables: Mapping[str, Any],
    snapshot: Snapshot | None,
    scene: Scene | None,
) -> PageAnswer:
    labels = series.labels
    misfits = misfits_in(summary)
    verdict = _verdict(summary)
    balance = summary.get("balance", ())
    view = None
    if scene and scene.mesh.dim == 3 and (scene.findings or scene.is_simulation):
        view = turnable_view(scene)
    if series.is_simulation:
        power = None
        actuators = None
        closeness = answer.misfit_table(misfits, labels, has_control=False) if misfits else None
        balance = [flow for flow in balance if flow["kind"] != "control"]
        trust = [Remark(verdict.changes)] if verdict and verdict.changes else []
    else:
        power = answer.power(series.rows[-1], tables, labels)
        actuators = answer.actuator_table(snapshot, labels)
        closeness = None
        if misfits or not summary.get("limits"):
            closeness = answer.misfit_table(misfits, labels, has_control=True)
        trust = list(answer.trust(series.rows, snapshot, verdict))
    return PageAnswer(
        state_name=labels.shown_state(bool(tables.get("cases"))),
        power=power,
        actuators=actuators,
        probes=answer.probe_table(summary.get("probes") or {}, probe_places(tables), labels),
        limits=answer.limit_table(summary.get("limits", ()), labels),
        misfits=closeness,
        extremes=answer.extremes_table(summary.get("state"), misfits, labels),
        balance=answer.balance_table(balance, labels),
        trust=trust,
        sensors=PageTable() if tables.get("cases") else answer.sensor_table(snapshot, labels),
        view=view,
        marks=key_to(scene.marks) if scene else "",
    )


def _actuators_in(snapshot: Snapshot | None) -> list[Any]:
    return snapshot.progress["findings"]["actuators"] if snapshot else []


def _verdict(summary: Mapping[str, Any]) -> Verdict | None:
    return Verdict(**summary["verdict"]) if summary.get("verdict") else None


def _message(summary: Mapping[str, Any]) -> str:
    """Return why the run ended."""
    if summary.get("message"):
        return summary["message"]
    if summary.get("status") == "running":
        return "it is still going, or it was killed"
    return ""


def _warnings(summary: Mapping[str, Any]) -> list[PageWarning]:
    """Return the run's warnings, but for the one that the verdict already gives."""
    stored = summary.get("warnings", ())
    return [
        PageWarning(each["code"], each["message"]) for each in stored if each["code"] != "unsettled"
    ]


def _doubts(summary: Mapping[str, Any], is_simulation: bool) -> Iterator[str]:
    """Yield the reasons for doubt that follow from how the run ended."""
    if summary.get("tolerance_reached") is False:
        yield "The tolerance was not reached."
    if summary.get("stop_reason") == "cell_size":
        yield (
            "Refinement could not remove the error at a singular point, "
            "so the result may be far off."
        )
    if summary.get("layout"):
        yield "The actuators' places are a local optimum."
    elif summary.get("optimum") == "local" and not is_simulation:
        yield "The state equation is nonlinear, so this optimum is a local one."
    # Formats 1 and 2 stored no warnings, so that of a misshapen mesh is made here.
    if "warnings" not in summary:
        misshapen = misfit_of(_bodies(summary))
        if misshapen:
            yield f"The {misshapen}."


def _bodies(summary: Mapping[str, Any]) -> list[BodySize]:
    return [BodySize(**body) for body in summary.get("bodies", ())]


def _size(body: BodySize, labels: Labels) -> tuple[str, str]:
    name = f"region {body.region} {body.name}"
    true_size = with_unit(f"{body.geometry:.6g}", labels.of_size(is_side=False))
    return name, f"{body.meshed:.6g} of {true_size}: {body.difference:+.3%}"


def _groups(mesh: MeshArrays) -> Iterator[tuple[str, str]]:
    """Yield the names, or else the numbers, of the mesh's regions and of its boundaries."""
    for kind, groups in (("regions", mesh.regions), ("boundaries", mesh.boundaries)):
        if groups:
            names = dict.fromkeys(group.name or str(group.number) for group in groups)
            yield f"{kind} of the mesh", ", ".join(names)


def _levels_table(series: Series) -> PageTable:
    columns = columns_with_figures(series.rows, series.is_simulation)
    rows = [history_cells(row, columns) for row in series.rows]
    return PageTable(history_headings(columns, series.labels), rows, history_caption(series.labels))
