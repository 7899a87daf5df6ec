"""What the page of a run holds."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..geometry.arrays import MeshArrays
from ..geometry.sizes import BodySize, misfit_of
from ..inputs.settings import flattened
from ..storage.directory import CHECKPOINT, SUMMARY
from ..storage.history import Row
from ..storage.snapshot import Snapshot, read_snapshot
from ..storage.summary import Verdict
from ..storage.writing import read_json
from . import answer
from .content import (
    HEADINGS,
    Page,
    PageAnswer,
    PageTable,
    PageWarning,
    columns_with_figures,
    history_cells,
    value_text,
)
from .field_figures import field_pictures
from .figures import Picture, history_pictures
from .records import misfits_in, read_series, read_tables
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
    notes += _doubts(summary)

    tables = read_tables(directory)
    problem = [(key, value_text(value)) for key, value in flattened(tables)]
    scene = None
    fields: Iterable[Picture] = ()
    if snapshot:
        problem += _groups(snapshot.mesh)
        scene = Scene.stored(snapshot)
        fields = field_pictures(scene)
        if scene.subdivisions:
            notes.append(
                "The pictures are drawn on the graded mesh. Each of its cells holds "
                f"{scene.child_count} of those that the figures and solution.pvd come from."
            )
    page_answer = None
    if series.rows:
        page_answer = _answer(series.rows, summary, tables.get("problem", {}), snapshot, scene)
    return Page(
        kind="Run",
        verdict=_verdict(summary),
        status=summary.get("status"),
        message=_message(summary),
        warnings=_warnings(summary),
        notes=notes,
        answer=page_answer,
        pictures=chain(fields, history_pictures(series, summary.get("seconds") or {})),
        table_title="Levels",
        table=_levels_table(series.rows),
        lists={
            "Meshed size, against the geometry's": [_size(body) for body in _bodies(summary)],
            "Problem": problem,
            "Software": [*summary.get("versions", {}).items(), ("ranks", summary.get("ranks"))],
        },
    )


def _answer(
    rows: Sequence[Row],
    summary: Mapping[str, Any],
    problem: Mapping[str, object],
    snapshot: Snapshot | None,
    scene: Scene | None,
) -> PageAnswer:
    misfits = misfits_in(summary)
    view = None
    if scene and scene.findings and scene.mesh.dim == 3:
        view = turnable_view(scene)
    return PageAnswer(
        power=answer.power(rows[-1], problem),
        actuators=answer.actuator_table(snapshot),
        misfits=answer.misfit_table(misfits),
        extremes=answer.extremes_table(summary.get("state"), misfits),
        balance=answer.balance_table(summary.get("balance", ())),
        trust=list(answer.trust(rows, snapshot, _verdict(summary))),
        sensors=answer.sensor_table(snapshot),
        view=view,
    )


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


def _doubts(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield the reasons for doubt that follow from how the run ended."""
    if summary.get("tolerance_reached") is False:
        yield "The tolerance was not reached."
    if summary.get("stop_reason") == "cell_size":
        yield (
            "Refinement could not remove the error at a singular point, "
            "so the result may be far off."
        )
    if summary.get("optimum") == "local":
        yield "The state equation is nonlinear, so this optimum is a local one."
    # Formats 1 and 2 stored no warnings, so that of a misshapen mesh is made here.
    if "warnings" not in summary:
        misshapen = misfit_of(_bodies(summary))
        if misshapen:
            yield f"The {misshapen}."


def _bodies(summary: Mapping[str, Any]) -> list[BodySize]:
    return [BodySize(**body) for body in summary.get("bodies", ())]


def _size(body: BodySize) -> tuple[str, str]:
    name = f"region {body.region} {body.name}"
    return name, f"{body.meshed:.6g} of {body.geometry:.6g}: {body.difference:+.3%}"


def _groups(mesh: MeshArrays) -> Iterator[tuple[str, str]]:
    """Yield the names, or else the numbers, of the mesh's regions and of its boundaries."""
    for kind, groups in (("regions", mesh.regions), ("boundaries", mesh.boundaries)):
        if groups:
            names = dict.fromkeys(group.name or str(group.number) for group in groups)
            yield f"{kind} of the mesh", ", ".join(names)


def _levels_table(rows: Sequence[Row]) -> PageTable:
    columns = columns_with_figures(rows)
    headings = [HEADINGS[name] for name in columns]
    return PageTable(headings, [history_cells(row, columns) for row in rows])
