"""The checkpoint: one NumPy archive that holds a level, and the way to it from the first mesh.

It holds arrays and JSON, and no pickle. docs/outputs.md lists its entries.
"""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np
from numpy.lib.npyio import NpzFile

from ..common.errors import InputError
from ..geometry.arrays import FirstMesh, Group, Interface, MeshArrays, Opening
from ..geometry.frames import Frame
from ..inputs.values import Tables
from .actuators import Actuator
from .course import Course
from .directory import CHECKPOINT, require_run
from .fine_fields import fine_fields_path, remove_fine_fields
from .history import Row
from .readings import Reading
from .summary import StoredWarning
from .writing import FORMAT_VERSION, replacing, versioned

_MESH_ARRAYS = ("points", "cells", "cell_parts", "facets", "facet_parts")


@dataclass(frozen=True)
class StoredField:
    """A field's values, `at` the mesh's "vertices", "cells", "corners" or "facets".

    Values at corners or facets have the shape of the mesh's cells. A facet stands in the place of
    the corner opposite.
    """

    at: str
    values: np.ndarray


def field_in_case(field: str, case: str) -> str:
    """Return the name under which one case's field is stored."""
    return f"{field}.{case}"


def field_in_time(field: str, index: int) -> str:
    """Return the name under which a stage's field is stored, or for the control a period's."""
    return f"{field}.{index}"


class CaseFindings(TypedDict):
    """One case's `figures`, by their columns in the history, and its rows of `sensors`."""

    figures: dict[str, float]
    sensors: list[list[float]]


class Findings(TypedDict):
    """What a level has found beside its fields.

    `anchors` has a point inside each actuator. `stray` is ∫ |u| over the cells that belong to
    none. A row of `sensors` has the coordinates, the target, the weight and the state.
    """

    alpha: float
    beta: float
    actuators: list[Actuator]
    anchors: list[list[float]]
    stray: float
    sensors: list[list[float]]
    # The weight of the limits' penalty.
    gamma: NotRequired[float]
    cases: NotRequired[dict[str, CaseFindings]]
    course: NotRequired[Course]


class Progress(TypedDict):
    """What a resumed run needs beside its problem and its level."""

    domain_sha256: str | None
    data_sha256: NotRequired[dict[str, str]]
    seconds: dict[str, float]
    forecast: dict[str, Any]
    indicator: str
    began_in_format: int
    findings: NotRequired[Findings]
    domain_unchecked: NotRequired[bool]
    warnings: NotRequired[list[StoredWarning]]
    # A run with a free control has none.
    readings: NotRequired[list[Reading]]
    # A `Design`, if the problem has a layout.
    layout: NotRequired[dict[str, Any]]


@dataclass(frozen=True)
class Snapshot:
    """The content of a checkpoint. `tables` is the resolved problem file.

    With `subdivisions`, the `mesh` is the graded one and its `fields` serve for pictures. The
    level's own fields are then in the file that `fine_fields_path` names.
    """

    tables: Tables
    history: list[Row]
    progress: Progress
    mesh: MeshArrays
    fields: dict[str, StoredField]
    first: FirstMesh
    # The cells that were marked in each refinement so far. A level may have several.
    marks: list[np.ndarray]
    subdivisions: int = 0

    def of_case(self, case: str) -> "Snapshot":
        """Return what a run of this case alone would have stored, as far as pictures need it."""
        tables: dict[str, Any] = dict(self.tables)
        own = tables.pop("cases")[case].get("parameters", {})
        tables["parameters"] = tables.get("parameters", {}) | own
        fields = {name: field for name, field in self.fields.items() if "." not in name}
        for name in list(fields):
            fields[name] = self.fields.get(field_in_case(name, case), fields[name])
        findings = self.progress["findings"].copy()
        findings["sensors"] = findings.pop("cases")[case]["sensors"]
        progress = self.progress.copy()
        progress["findings"] = findings
        return replace(self, tables=tables, fields=fields, progress=progress)

    def fine_fields_path(self, directory: Path) -> Path | None:
        return fine_fields_path(directory, self.history[-1]["level"]) if self.subdivisions else None


def write_snapshot(directory: Path, snapshot: Snapshot) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "tables": snapshot.tables,
        "history": snapshot.history,
        "progress": snapshot.progress,
        "fields": {name: field.at for name, field in snapshot.fields.items()},
        "regions": [asdict(group) for group in snapshot.mesh.regions],
        "boundaries": [asdict(group) for group in snapshot.mesh.boundaries],
        "splines": snapshot.first.splines,
        "frame": asdict(snapshot.first.frame),
        "sizes": snapshot.first.sizes,
        "interfaces": [asdict(interface) for interface in snapshot.first.interfaces],
        "subdivisions": snapshot.subdivisions,
    }
    arrays: dict[str, Any] = {"record": np.frombuffer(json.dumps(record).encode(), np.uint8)}
    for prefix, mesh in (("mesh", snapshot.mesh), ("first", snapshot.first.arrays)):
        arrays |= {f"{prefix}_{name}": getattr(mesh, name) for name in _MESH_ARRAYS}
    if snapshot.mesh.opening is not None:
        arrays |= {f"mesh_{name}": value for name, value in vars(snapshot.mesh.opening).items()}
    arrays["first_vol"] = np.frombuffer(snapshot.first.vol or b"", np.uint8)
    if snapshot.first.surface is not None:
        arrays["first_surface"] = snapshot.first.surface
    arrays |= {f"marks_{level}": marks for level, marks in enumerate(snapshot.marks)}
    arrays |= {f"field_{name}": field.values for name, field in snapshot.fields.items()}
    (directory / CHECKPOINT).parent.mkdir(exist_ok=True)
    with replacing(directory / CHECKPOINT) as file:
        np.savez(file, **arrays)
    remove_fine_fields(directory, but=snapshot.fine_fields_path(directory))


def read_snapshot(directory: Path) -> Snapshot:
    with _opened(directory) as (record, arrays):
        fields = {
            name: StoredField(at, arrays[f"field_{name}"]) for name, at in record["fields"].items()
        }
        refinements = sum(name.startswith("marks_") for name in arrays.files)
        return Snapshot(
            tables=record["tables"],
            history=record["history"],
            progress=_progress(record),
            mesh=_mesh(record, arrays, "mesh"),
            fields=fields,
            first=_first_mesh(record, arrays),
            marks=[arrays[f"marks_{number}"] for number in range(refinements)],
            subdivisions=record.get("subdivisions", 0),
        )


def _mesh(record: dict[str, Any], arrays: NpzFile, prefix: str) -> MeshArrays:
    return MeshArrays(
        **{name: arrays[f"{prefix}_{name}"] for name in _MESH_ARRAYS},
        regions=tuple(map(Group.from_record, record["regions"])),
        boundaries=tuple(map(Group.from_record, record["boundaries"])),
        opening=_opening(arrays, prefix),
    )


def _opening(arrays: NpzFile, prefix: str) -> Opening | None:
    if f"{prefix}_originals" not in arrays:
        return None
    return Opening(
        originals=arrays[f"{prefix}_originals"],
        banks=arrays[f"{prefix}_banks"],
        closed_facets=int(arrays[f"{prefix}_closed_facets"]),
    )


def _first_mesh(record: dict[str, Any], arrays: NpzFile) -> FirstMesh:
    frame = record.get("frame", asdict(Frame()))  # Format 1 had none.
    return FirstMesh(
        arrays=_mesh(record, arrays, "first"),
        vol=arrays["first_vol"].tobytes() or None,
        splines=record["splines"],
        frame=Frame.from_record(frame),
        surface=arrays.get("first_surface"),
        sizes=tuple(record.get("sizes", ())),
        interfaces=tuple(map(Interface.from_record, record.get("interfaces", ()))),
    )


def _progress(record: dict[str, Any]) -> Progress:
    """Return the stored progress, with what format 1 lacked filled in."""
    if record["format_version"] > 1:
        return record["progress"]
    # Format 1 had no adapt.indicator. The kind of tolerance chose one.
    adapt = record["tables"]["adapt"]
    has_control_tolerance = "control_tol" in adapt or "control_rtol" in adapt
    added = {
        "indicator": "control" if has_control_tolerance else "paper",
        "began_in_format": 1,
        # Its estimate of the control's error was blind to curves and singular points.
        "forecast": {"trusted": False},
        "domain_unchecked": True,
    }
    return record["progress"] | added


def read_dimension(directory: Path) -> int:
    """Return a stored mesh's dimension. It reads little, as a sweep's report asks every case."""
    with _opened(directory) as (_, arrays):
        _, dim = arrays["first_points"].shape
    return int(dim)


@contextmanager
def _opened(directory: Path) -> Iterator[tuple[dict[str, Any], NpzFile]]:
    """Open a checkpoint, and yield its record and its arrays, which are read on demand."""
    path = directory / CHECKPOINT
    if not path.is_file():
        require_run(directory)
        raise InputError(
            f"{directory}: holds no checkpoint. "
            "No level has finished, or output.checkpoint was false."
        )
    try:
        with np.load(path, allow_pickle=False) as arrays:
            record = json.loads(arrays["record"].tobytes())
            yield versioned(record, path), arrays
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: the checkpoint is damaged ({error}).") from None
