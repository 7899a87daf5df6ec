"""Arrays whose indices run along x, y and z, and NumPy's files of them."""

from pathlib import Path

import numpy as np

from ..common.errors import InputError
from .interpolants import Grid

# As real numbers, so many values take 1.2 GB on each rank.
MAX_PIXELS = 150_000_000


def grid_of(values: np.ndarray, extent: np.ndarray, are_pixels: bool) -> Grid:
    """Return the field of a grid, whose `extent` has two ends for each axis.

    Pixels fill the extent. Other values lie on its ends, and evenly between them.
    """
    if not 1 <= values.ndim <= 3 or not np.isfinite(values).any() or np.isinf(values).any():
        raise InputError(
            "a grid has finite numbers along up to three axes, "
            f"and this has the shape {values.shape}."
        )
    reversed_axes = np.flatnonzero(extent[:, 0] > extent[:, 1])
    values = np.flip(values, tuple(reversed_axes))
    extent = np.sort(extent)
    ends = extent.astype(float)
    if are_pixels:
        half_pixels = np.ptp(extent, axis=1) / np.maximum(values.shape, 2) / 2
        ends[:, 0] += half_pixels
        ends[:, 1] -= half_pixels
    return Grid(values, list(ends), extent.T)


def read_array(path: Path) -> np.ndarray:
    """Read the real numbers in a .npy file."""
    stored = np.load(path, mmap_mode="r", allow_pickle=False)
    require_within_limit(stored.size)
    if stored.dtype.kind not in "biuf":
        raise InputError(f"it holds {stored.dtype}, and not real numbers.")
    return np.array(stored, float)


def require_within_limit(count: int) -> None:
    if count > MAX_PIXELS:
        raise InputError(f"it has {count:,} values; the limit is {MAX_PIXELS:,}.")
