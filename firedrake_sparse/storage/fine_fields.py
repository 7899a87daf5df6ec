"""A subdivided level's fields, in one HDF5 file of which each rank writes and reads its own rows.

Each dataset has a row for each graded cell. docs/outputs.md lists them.
"""

import functools
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..common.errors import InputError
from ..common.parallel import Ranks, on_every_rank, on_root
from .directory import CHECKPOINT, FINE_FIELDS

if TYPE_CHECKING:  # Importing it starts MPI.
    import h5py

# More bytes than HDF5 needs beside the datasets' values.
_ROOM_FOR_HEADERS = 2**16


def fine_fields_path(directory: Path, level: int) -> Path:
    """Each level has a name of its own, so the last file is whole until the next is named."""
    return directory / CHECKPOINT.parent / FINE_FIELDS.replace("*", str(level))


def write_fine_fields(
    path: Path,
    datasets: Mapping[str, np.ndarray],
    attributes: Mapping[str, np.ndarray],
    comm: Ranks,
) -> None:
    """Write each rank's rows of the datasets, in rank order. It is collective."""
    partial = path.with_name(f".{path.name}.partial")
    on_root(comm, lambda: path.parent.mkdir(exist_ok=True))
    try:
        own_bytes = _ROOM_FOR_HEADERS + sum(rows.nbytes for rows in datasets.values())
        start = sum(comm.allgather(own_bytes)[: comm.rank])
        on_every_rank(comm, lambda: _require_room(partial, start, own_bytes))
        _write(partial, datasets, attributes, comm)
        on_every_rank(comm, lambda: _sync(partial))
        on_root(comm, lambda: partial.replace(path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def _require_room(path: Path, start: int, size: int) -> None:
    """Try the disk first, since HDF5 crashes when it cannot close a file."""
    with path.open("ab") as file:
        os.posix_fallocate(file.fileno(), start, size)


def _write(
    path: Path,
    datasets: Mapping[str, np.ndarray],
    attributes: Mapping[str, np.ndarray],
    comm: Ranks,
) -> None:
    import h5py

    counts = comm.allgather(len(datasets["corners"]))
    start = sum(counts[: comm.rank])
    driver = {"driver": "mpio", "comm": comm} if len(counts) > 1 else {"locking": False}
    with on_every_rank(comm, lambda: h5py.File(path, "w", **driver)) as file:
        file.attrs.update(attributes)
        for name, rows in datasets.items():
            shape = (sum(counts), *rows.shape[1:])
            dataset = file.create_dataset(name, shape, rows.dtype, fill_time="never")
            own = slice(start, start + len(rows))
            on_every_rank(comm, functools.partial(dataset.__setitem__, own, rows))


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def remove_fine_fields(directory: Path, but: Path | None) -> None:
    """Remove the files of the levels that the checkpoint no longer names."""
    for path in (directory / CHECKPOINT.parent).glob(FINE_FIELDS):
        if path != but:
            path.unlink()


@contextmanager
def opened_fine_fields(path: Path) -> Iterator["h5py.File"]:
    """Open the file on this rank alone."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, KeyError) as error:
        raise InputError(f"{path}: the checkpoint is damaged ({error}).") from None


def read_at_corners(path: Path, name: str, at: str) -> np.ndarray:
    """A whole dataset's values at the corners of every cell of the subdivided mesh."""
    with opened_fine_fields(path) as file:
        values = file[name][:]
        children = file.attrs["children"][file["diagonals"][:]]
    if at == "vertices":
        values = values[np.arange(len(values))[:, None, None], children]
    elif at == "cells":
        values = np.broadcast_to(values[..., None], children.shape)
    return values.reshape(-1, *values.shape[2:])
