"""Fields as functions of points, without Firedrake."""

from pathlib import Path

import numpy as np

import firedrake_sparse as fs
from firedrake_sparse.data.sources import read_source

FILES = Path(__file__).parents[1] / "data" / "fields"
SLOPES = np.array([2.0, -3.0, 0.5])


def source(field, dim=2, size=1.0):
    """The field on a square or a cube of this size."""
    return read_source(field, "data.f", np.array([[0] * dim, [size] * dim], float))


def from_file(path, dim=2, **keys):
    return source(fs.Field(path, **keys), dim)


def lattice(dim, count):
    return np.indices([count] * dim).reshape(dim, -1).T / (count - 1)


def probes(dim):
    """Points in the unit square or cube, some of them on its boundary."""
    return np.concatenate([np.random.default_rng(dim).random((300, dim)), lattice(dim, 4)])


def rounded(numbers, digits):
    return np.vectorize(lambda number: float(f"{number:.{digits}g}"))(numbers)
