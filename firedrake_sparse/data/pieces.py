"""What the readers of mesh files give: pieces of a mesh, each with its arrays, at one time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkDataSet

from ..common.errors import InputError, unknown

# A time in a file is the one that was asked for if they agree to this share. Files often have
# single precision.
_SAME_TIME = 1e-6
# A list of more steps than this is cut in the middle.
_MOST_LISTED = 24


@dataclass(frozen=True)
class Array:
    """One number for each node of a piece, or for each of its cells.

    It is NaN where the file has no value.
    """

    values: np.ndarray
    on_cells: bool


@dataclass(frozen=True)
class Piece:
    """A mesh, and its scalar arrays by name."""

    dataset: vtkDataSet
    arrays: dict[str, Array]


def scalar_arrays(name: str, values: np.ndarray, on_cells: bool) -> dict[str, Array]:
    """Return a scalar array as it is, and a vector's components as NAME_x, NAME_y and NAME_z.

    Any other array gives none.
    """
    if name.startswith(("vtk", "gmsh:")) or values.dtype.kind not in "biuf":
        return {}
    if values.size == len(values):
        return {name: Array(values.ravel(), on_cells)}
    if values.shape[1:] not in ((2,), (3,)):
        return {}
    return {
        f"{name}_{axis}": Array(column, on_cells)
        for axis, column in zip("xyz", values.T, strict=False)
    }


def chosen_name(name: str | None, known: list[str], likely: list[str], kind: str) -> str:
    """Return the known name that the key value means, or without that key the only likely one."""
    if name is None:
        if not likely:
            raise InputError(f"it has no {kind}.")
        if len(likely) > 1:
            raise InputError(
                f"of its {kind}s, several could be the value: {', '.join(likely)}. "
                "Choose one with value."
            )
        return likely[0]
    if name in known:
        return name
    alike = [each for each in known if each.lower() == name.lower()]
    if len(alike) != 1:
        raise InputError(f"its key value names an {unknown(kind, name, known)}")
    return alike[0]


def chosen_step(times: Sequence[float], time: float | None) -> tuple[int | None, tuple[str, ...]]:
    """Return the index of the time that the key time means, and a note on it.

    The index is None for a file without times.
    """
    if not times:
        if time is not None:
            raise InputError("it has no time steps, so it takes no time.")
        return None, ()
    listed = [f"{each:.10g}" for each in times]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED // 2 : -_MOST_LISTED // 2] = ["..."]
    if time is None:
        if len(times) > 1:
            raise InputError(
                f"it has {len(times)} time steps, at {', '.join(listed)}. Choose one with time."
            )
        return 0, (f"Its only step is at the time {times[0]:.10g}.",)
    step = int(np.abs(np.subtract(times, time)).argmin())
    if abs(times[step] - time) > _SAME_TIME * abs(time):
        raise InputError(
            f"it has no step at the time {time:.10g}. Its steps are at {', '.join(listed)}."
        )
    note = f"It is taken at the time {times[step]:.10g}, which is step {step + 1} of {len(times)}."
    return step, (note,)
