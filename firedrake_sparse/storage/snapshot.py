"""The checkpoint: one NumPy archive that holds a level, and the way to it from the first mesh.

It holds arrays and JSON, and no pickle. docs/outputs.md lists its entries.
"""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from ..common.errors import InputError
from ..geometry.arrays import FirstMesh, Group, MeshArrays
from ..geometry.frames import Frame
from ..inputs.values import Tables
from .actuators import Actuator
from .directory import CHECKPOINT, require_run
from .history import Row
from .summary import StoredWarning
from .writing import FORMAT_VERSION, replacing, versioned

_MESH_ARRAYS = ("points", "cells", "cell_parts", "facets", "facet_parts")


@dataclass(frozen=True)
class StoredField:
    """`at` is "vertices", "cells", "corners" or "facets".

    The last two have the shape of the mesh's cells, where a facet stands in the place of the corner opposite.
    """

    at: str
    values: np.ndarray


class Findings(TypedDict):
    """What a level has found beside its fields. A sensor's row is its coordinates, target, weight and state."""

    alpha: float
    beta: float
    actuators: list[Actuator]
    anchors: list[list[float]]
    stray: float
    sensors: list[list[float]]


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


@dataclass(frozen=True)
class Snapshot:
    """`tables` is the resolved problem file."""

    tables: Tables
    history: list[Row]
    progress: Progress
    mesh: MeshArrays
    fields: dict[str, StoredField]
    first: FirstMesh
    # The cells that were marked in each refinement so far. A level may have several.
    marks: list[np.ndarray]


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
    }
    arrays: dict[str, Any] = {"record": np.frombuffer(json.dumps(record).encode(), np.uint8)}
    for prefix, mesh in (("mesh", snapshot.mesh), ("first", snapshot.first.arrays)):
        arrays |= {f"{prefix}_{name}": getattr(mesh, name) for name in _MESH_ARRAYS}
    arrays["first_vol"] = np.frombuffer(snapshot.first.vol or b"", np.uint8)
    if snapshot.first.surface is not None:
        arrays["first_surface"] = snapshot.first.surface
    arrays |= {f"marks_{level}": marks for level, marks in enumerate(snapshot.marks)}
    arrays |= {f"field_{name}": field.values for name, field in snapshot.fields.items()}
    (directory / CHECKPOINT).parent.mkdir(exist_ok=True)
    with replacing(directory / CHECKPOINT) as file:
        np.savez(file, **arrays)


def read_snapshot(directory: Path) -> Snapshot:
    with _opened(directory) as (record, arrays):
        regions, boundaries = (
            tuple(map(Group.from_record, record[kind])) for kind in ("regions", "boundaries")
        )
        mesh, first = (
            MeshArrays(
                **{name: arrays[f"{prefix}_{name}"] for name in _MESH_ARRAYS},
                regions=regions,
                boundaries=boundaries,
            )
            for prefix in ("mesh", "first")
        )
        frame = Frame.from_record(record.get("frame", asdict(Frame())))  # Format 1 had none.
        vol = arrays["first_vol"].tobytes() or None
        return Snapshot(
            tables=record["tables"],
            history=record["history"],
            progress=_progress(record),
            mesh=mesh,
            fields={
                name: StoredField(at, arrays[f"field_{name}"])
                for name, at in record["fields"].items()
            },
            first=FirstMesh(
                first,
                vol,
                record["splines"],
                frame,
                arrays.get("first_surface"),
                tuple(record.get("sizes", ())),
            ),
            marks=[
                arrays[f"marks_{level}"]
                for level in range(sum(n.startswith("marks_") for n in arrays.files))
            ],
        )


def _progress(record: dict[str, Any]) -> Progress:
    """Format 1 had no adapt.indicator: a control tolerance chose `control`, and anything else `paper`."""
    if record["format_version"] > 1:
        return record["progress"]
    indicator = (
        "control" if {"control_tol", "control_rtol"} & record["tables"]["adapt"].keys() else "paper"
    )
    # Its estimate of the control's error was blind to curves and singular points, so it vouches for nothing now.
    added = {
        "indicator": indicator,
        "began_in_format": 1,
        "forecast": {"trusted": False},
        "domain_unchecked": True,
    }
    return record["progress"] | added


def read_dimension(directory: Path) -> int:
    """Reads only the first mesh's points, since a sweep's report asks this of every case."""
    with _opened(directory) as (_, arrays):
        _, dim = arrays["first_points"].shape
    return int(dim)


@contextmanager
def _opened(directory: Path) -> Iterator[tuple[dict[str, Any], np.lib.npyio.NpzFile]]:
    """The record, and the arrays, each of which is read when it is asked for."""
    path = directory / CHECKPOINT
    if not path.is_file():
        require_run(directory)
        raise InputError(
            f"{directory}: holds no checkpoint. No level has finished, or output.checkpoint was false."
        )
    try:
        with np.load(path, allow_pickle=False) as arrays:
            yield versioned(json.loads(arrays["record"].tobytes()), path), arrays
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: the checkpoint is damaged ({error}).") from None
