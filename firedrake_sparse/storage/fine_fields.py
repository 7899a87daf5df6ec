"""A subdivided level's fields, in one HDF5 file of which each rank writes and reads its own rows.

Each dataset has a row for each graded cell. docs/outputs.md lists them.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..common.errors import InputError
from ..common.parallel import Ranks, on_every_rank, on_root
from .directory import CHECKPOINT, FINE_FIELDS

if TYPE_CHECKING:  # Importing it starts MPI.
    import h5py


def fine_fields_path(directory: Path, level: int) -> Path:
    """Each level has a name of its own, so the last file is whole until the next is named."""
    return directory / CHECKPOINT.parent / FINE_FIELDS.replace("*", str(level))


def write_fine_fields(
    path: Path,
    datasets: Iterable[tuple[str, np.ndarray]],
    attributes: Mapping[str, np.ndarray],
    row_count: int,
    comm: Ranks,
) -> None:
    """Write each rank's `row_count` rows of the datasets, in rank order. It is collective."""
    import h5py

    counts = comm.allgather(row_count)
    start = sum(counts[: comm.rank])
    partial = path.with_name(f".{path.name}.partial")
    # A rank whose writing fails must still take part in the collective steps that follow.
    failures = []

    @contextmanager
    def going_on() -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:
            failures.append(error)

    def require_success() -> None:
        if failures:
            raise OSError(f"{path}: {failures[0]}")
        with partial.open("r+b") as written:
            os.fsync(written.fileno())

    on_root(comm, lambda: path.parent.mkdir(exist_ok=True))
    try:
        driver = {"driver": "mpio", "comm": comm} if len(counts) > 1 else {"locking": False}
        file = on_every_rank(comm, lambda: h5py.File(partial, "w", **driver))
        with going_on():
            file.attrs.update(attributes)
        for name, rows in datasets:
            with going_on():
                shape = (sum(counts), *rows.shape[1:])
                dataset = file.create_dataset(name, shape, rows.dtype, fill_time="never")
                dataset[start : start + row_count] = rows
        with going_on():
            file.close()
        on_every_rank(comm, require_success)
        on_root(comm, lambda: partial.replace(path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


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
