"""A problem's data as UFL on one mesh. Parameters become Constants, and what uses a field is sampled anew."""

import inspect
from collections.abc import Mapping
from enum import Enum, auto
from typing import cast

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..common import projection
from ..common.errors import InputError
from ..discretisation.fields import as_ufl, by_region, called, tensor
from ..discretisation.formulas import to_ufl
from ..discretisation.measures import Region, Side
from ..discretisation.spaces import Spaces
from ..forms.terms import Nonlinearity
from ..inputs.expressions import COORDINATES, STATE, Formula, Name, names_in, value_of
from ..inputs.field import Field
from ..inputs.problem import Problem, is_listed
from ..inputs.values import constant_value
from .library import Component, Library
from .sampling import Sampling

# Where a datum is used, if not everywhere. An array flags cells.
Place = Region | Side | np.ndarray | None
# Stands for a field that is given as the datum itself.
_ITSELF = "the field"


class Use(Enum):
    """What a datum is for, which decides how a field in it is taken."""

    LOAD = auto()  # Its L² projection onto each simplex's quadratics.
    COEFFICIENT = auto()  # The same, cut off at its own range, so that it keeps its sign.
    VALUE = auto()  # A continuous quadratic through its values, cut off likewise.
    EXACT = auto()  # It is differentiated, so it can have no field.


class Data:
    """Of what the samples hold beyond their quadratics, `oscillations` has each cell's integral of the square for
    the loads inside, by key. For all other data, `detail` has each cell's part in the share that is missed.
    """

    def __init__(self, problem: Problem, spaces: Spaces, library: Library) -> None:
        self._problem, self._spaces, self._library = problem, spaces, library
        self.oscillations: dict[str, np.ndarray] = {}
        self.detail = np.zeros(spaces.cell_count)
        self.is_sampled = False

    def __call__(self, datum: object, key: str, use: Use, place: Place = None) -> Expr:
        mesh, scope = self._spaces.mesh, self._problem.scope
        if isinstance(datum, Mapping):
            return by_region(
                self._spaces, datum, key, lambda entry, own, cells: self(entry, own, use, _within(place, cells))
            )
        if isinstance(datum, Field | Component) or (
            isinstance(datum, fd.Function) and extract_domains(datum) != (mesh,)
        ):
            return self._sampled(Name(_ITSELF), {_ITSELF: datum}, key, use, place)
        if not isinstance(datum, str):
            return as_ufl(datum, key, mesh)
        if (value := constant_value(datum, key, scope)) is not None:
            return fd.Constant(value)
        return self._formula(scope.parse(datum, key), key, use, place)

    def tensor(self, datum: object, key: str, rank: int) -> Expr:
        """A vector; or for rank 2, a matrix or a number. A table by region may mix the last two."""
        dim, table = self._spaces.dim, datum if isinstance(datum, Mapping) else {None: datum}
        listed = {tag: self._entries(each, key if tag is None else f"{key}.{tag}", rank) for tag, each in table.items()}
        if all(each.ndim == 0 for each in listed.values()):
            return self(datum, key, Use.COEFFICIENT)
        for tag, each in listed.items():
            if each.ndim < rank:
                listed[tag] = np.zeros((dim,) * rank, object)
                listed[tag][np.diag_indices(dim, rank)] = each
        by_entry = [{tag: each[index] for tag, each in listed.items()} for index in np.ndindex((dim,) * rank)]
        return tensor([self(each.get(None, each), key, Use.COEFFICIENT) for each in by_entry], (dim,) * rank)

    def _entries(self, datum: object, key: str, rank: int) -> np.ndarray:
        """As an array of scalar data."""
        mesh = self._spaces.mesh
        if callable(datum) and not isinstance(datum, Expr):
            datum = called(datum, key, fd.SpatialCoordinate(mesh))
        shape = (
            datum.ufl_shape
            if isinstance(datum, Expr)
            else np.shape(np.array(datum, object))
            if is_listed(datum)
            else ()
        )
        if (
            set(shape) - {self._spaces.dim}
            or len(shape) > rank
            or (rank == 1 and not shape and isinstance(datum, Expr))
        ):
            raise InputError(f"{key}: has the shape {shape}, which does not suit a {self._spaces.dim}D domain.")
        entries = np.empty(shape, object)
        for index in np.ndindex(shape):
            if isinstance(datum, fd.Function) and shape and extract_domains(datum) != (mesh,):
                entries[index] = Component(datum, index)
            elif isinstance(datum, fd.Constant):
                entries[index] = datum.values().reshape(shape)[index]
            else:
                entries[index] = (
                    cast(Expr, np.array(datum, object) if is_listed(datum) else datum)[index] if shape else datum
                )
        return entries

    def nonlinearity(self, datum: object, key: str, side: Side | None) -> Nonlinearity:
        """A Python function takes the state, and then perhaps the coordinates."""
        state, x = fd.Function(self._spaces.linear), fd.SpatialCoordinate(self._spaces.mesh)

        def convert(entry: object, key: str, place: Side | np.ndarray | None) -> Expr:
            if callable(entry):
                return called(entry, key, *(state, x)[: len(inspect.signature(entry).parameters)])
            if not isinstance(entry, str):
                return self(entry, key, Use.COEFFICIENT)
            return self._formula(
                self._problem.scope.parse(entry, key, of_state=True), key, Use.COEFFICIENT, place, state
            )

        if isinstance(datum, Mapping) and side:
            raise InputError(f"{key}: must be an expression, not a table.")
        found = (
            by_region(self._spaces, datum, key, convert) if isinstance(datum, Mapping) else convert(datum, key, side)
        )
        if found.ufl_shape:
            raise InputError(f"{key}: must be a scalar, not of shape {found.ufl_shape}.")
        return Nonlinearity(key, found, state)

    def _formula(self, formula: Formula, key: str, use: Use, place: Place, state: Expr | None = None) -> Expr:
        mesh, scope = self._spaces.mesh, self._problem.scope

        def known(part: Formula) -> Expr | None:
            if STATE in (names := names_in(part)):
                return state if isinstance(part, Name) else None
            if names <= scope.parameters.keys():
                return fd.Constant(value_of(part, scope.parameters))
            if fields := {name: given for name, given in self._problem.data.items() if name in names}:
                return self._sampled(part, fields, key, use, place)
            return None

        return to_ufl(formula, fd.SpatialCoordinate(mesh), key, known)

    def _sampled(self, formula: Formula, fields: Mapping[str, object], key: str, use: Use, place: Place) -> Expr:
        spaces = self._spaces
        if use is Use.EXACT:
            raise InputError(f"{key}: cannot use a field, since its second derivatives are needed.")
        if names_in(formula) & set(COORDINATES[spaces.dim :]):
            raise InputError(f"{key}: uses z, but the domain is 2D.")
        sources = {
            name: self._library.source(given, key if name == _ITSELF else f"data.{name}", spaces.mesh)
            for name, given in fields.items()
        }
        sampling, self.is_sampled = Sampling(spaces, formula, self._problem.scope.parameters, sources, place), True
        sampling.require_covered(key)
        found = sampling.interpolated() if use is Use.VALUE else sampling.projected()
        if use is Use.LOAD and not isinstance(place, Side):
            self.oscillations[key] = found.oscillation
            return found.field
        self.detail = self.detail + found.detail
        return found.field if use is Use.LOAD else projection.clip(found.field, *map(fd.Constant, found.span))


def _within(place: Place, cells: np.ndarray) -> Place:
    if isinstance(place, Side):
        return Side(place.mesh, place.key, place.facets & cells[:, None])
    return cells & (place.by_cell > 0) if isinstance(place, Region) else cells
