"""A vector or a matrix datum, taken apart into its scalar entries."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..common.errors import InputError
from ..discretisation.fields import called
from ..inputs.entries import is_listed
from .library import Component


def scalar_entries(datum: object, key: str, rank: int, mesh: fd.MeshGeometry) -> list[Any] | None:
    """A datum for each entry of a vector or a matrix, row by row. None if it is a scalar.

    A table by region gives a table for each entry. It may mix numbers, diagonals and matrices.
    """
    if not isinstance(datum, Mapping):
        entries = _as_array(datum, key, rank, mesh)
        return list(_filled(entries, rank, mesh).flat) if entries.ndim else None
    by_tag = {tag: _as_array(each, f"{key}.{tag}", rank, mesh) for tag, each in datum.items()}
    if not any(entries.ndim for entries in by_tag.values()):
        return None
    by_tag = {tag: _filled(entries, rank, mesh) for tag, entries in by_tag.items()}
    indices = np.ndindex((mesh.geometric_dimension,) * rank)
    return [{tag: entries[index] for tag, entries in by_tag.items()} for index in indices]


def _filled(entries: np.ndarray, rank: int, mesh: fd.MeshGeometry) -> np.ndarray:
    """Entries that have too few axes stand for a diagonal."""
    if entries.ndim == rank:
        return entries
    dim = mesh.geometric_dimension
    full = np.zeros((dim,) * rank, object)
    full[np.diag_indices(dim, rank)] = entries
    return full


def _as_array(datum: Any, key: str, rank: int, mesh: fd.MeshGeometry) -> np.ndarray:
    """An array of scalar data, in the datum's own shape."""
    if callable(datum) and not isinstance(datum, Expr):
        datum = called(datum, key, fd.SpatialCoordinate(mesh))
    shape: tuple[int, ...] = ()
    if isinstance(datum, Expr):
        shape = datum.ufl_shape
    elif is_listed(datum):
        datum = np.array(datum, object)
        shape = datum.shape
    dim = mesh.geometric_dimension
    is_scalar_for_vector = rank == 1 and not shape and isinstance(datum, Expr)
    if set(shape) - {dim} or len(shape) > rank or is_scalar_for_vector:
        raise InputError(f"{key}: has the shape {shape}, which does not suit a {dim}D domain.")

    entries = np.empty(shape, object)
    for index in np.ndindex(shape):
        if isinstance(datum, fd.Function) and shape and extract_domains(datum) != (mesh,):
            entries[index] = Component(datum, index)
        elif isinstance(datum, fd.Constant):
            entries[index] = datum.values().reshape(shape)[index]
        else:
            entries[index] = datum[index] if shape else datum
    return entries
