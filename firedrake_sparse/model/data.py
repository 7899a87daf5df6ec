"""A problem's data as UFL on one mesh. Parameters become Constants, and what uses a field is sampled anew."""

import inspect
from collections.abc import Mapping
from enum import Enum, auto
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..common import projection
from ..common.errors import InputError
from ..common.parallel import anywhere
from ..discretisation.fields import as_ufl, by_region, called, is_constant, require, tensor
from ..discretisation.formulas import formula_of, to_ufl
from ..discretisation.measures import Region, Side
from ..discretisation.spaces import Spaces
from ..forms.terms import Nonlinearity
from ..inputs.expressions import COORDINATES, STATE, Formula, Name, Operation, names_in, value_of
from ..inputs.field import Field
from ..inputs.problem import Problem, is_listed
from ..inputs.values import constant_value
from .features import FeatureSearch, Jumps, Place, sampled_jumps
from .library import Component, Library
from .sampling import Sampling

# Stands for a field that is given as the datum itself.
_ITSELF = "the field"
_BOUNDS = ("lower", "upper")
# A sampled bound may jump in a cell where its quadratic misses this share of its range.
_SUSPECT = 0.01


class Use(Enum):
    """What a datum is for, which decides how a field in it is taken.

    A formula that is a load or a coefficient is projected too, but only where quadrature would not resolve it.
    """

    LOAD = auto()  # Its L² projection onto each simplex's quadratics.
    COEFFICIENT = auto()  # The same, cut off at its own range, so that it keeps its sign.
    VALUE = auto()  # A continuous quadratic through its values, cut off likewise.
    EXACT = auto()  # It is differentiated, so it can have no field.


class Data:
    """Turns data into UFL, and keeps what their quadratics miss.

    `oscillations` has each cell's integral of the square of that, for the source and the target inside the domain, and
    `side_oscillations` for formulas on sides. For all data but those two loads, `detail` has each cell's part in the
    share that is missed. `jumps` has the simplices in which the bounds jump.
    """

    def __init__(self, problem: Problem, spaces: Spaces, library: Library) -> None:
        self._problem = problem
        self._spaces = spaces
        self._library = library
        self._stand_ins: dict[Expr, Expr] = {}
        self.features = FeatureSearch(spaces, problem.scope.parameters)
        self.oscillations: dict[str, np.ndarray] = {}
        self.side_oscillations: dict[str, np.ndarray] = {}
        self.detail = np.zeros(spaces.cell_count)
        self.jumps: dict[str, list[Jumps]] = {}
        self.is_sampled = False

    def __call__(self, datum: object, key: str, use: Use, place: Place = None) -> Expr:
        mesh = self._spaces.mesh
        scope = self._problem.scope
        if isinstance(datum, Mapping):

            def convert(entry: object, own_key: str, cells: np.ndarray) -> Expr:
                return self(entry, own_key, use, _within(place, cells))

            return by_region(self._spaces, datum, key, convert, needed=_cells_of(place))
        if isinstance(datum, Field | Component) or (
            isinstance(datum, fd.Function) and extract_domains(datum) != (mesh,)
        ):
            return self._sampled(Name(_ITSELF), {_ITSELF: datum}, key, use, place)
        if not isinstance(datum, str):
            expression = as_ufl(datum, key, mesh)
            formula = None if is_constant(expression) else formula_of(expression)
            return (
                expression
                if formula is None
                else self._searched(formula, expression, key, use, place)
            )
        if (value := constant_value(datum, key, scope)) is not None:
            return fd.Constant(value)
        return self._formula(scope.parse(datum, key), key, use, place)

    def as_written(self, expression: Expr) -> Expr:
        """With each formula itself in place of its quadratics, which have its integrals but not its values."""
        return ufl.replace(expression, self._stand_ins) if self._stand_ins else expression

    def tensor(self, datum: object, key: str, rank: int) -> Expr:
        """A vector; or for rank 2, a matrix or a number. A table by region may mix the last two."""
        dim, table = self._spaces.dim, datum if isinstance(datum, Mapping) else {None: datum}
        listed = {
            tag: self._entries(each, key if tag is None else f"{key}.{tag}", rank)
            for tag, each in table.items()
        }
        if all(each.ndim == 0 for each in listed.values()):
            return self(datum, key, Use.COEFFICIENT)
        for tag, each in listed.items():
            if each.ndim < rank:
                listed[tag] = np.zeros((dim,) * rank, object)
                listed[tag][np.diag_indices(dim, rank)] = each
        by_entry = [
            {tag: each[index] for tag, each in listed.items()}
            for index in np.ndindex((dim,) * rank)
        ]
        return tensor(
            [self(each.get(None, each), key, Use.COEFFICIENT) for each in by_entry], (dim,) * rank
        )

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
            raise InputError(
                f"{key}: has the shape {shape}, which does not suit a {self._spaces.dim}D domain."
            )
        entries = np.empty(shape, object)
        for index in np.ndindex(shape):
            if isinstance(datum, fd.Function) and shape and extract_domains(datum) != (mesh,):
                entries[index] = Component(datum, index)
            elif isinstance(datum, fd.Constant):
                entries[index] = datum.values().reshape(shape)[index]
            else:
                entries[index] = (
                    cast(Expr, np.array(datum, object) if is_listed(datum) else datum)[index]
                    if shape
                    else datum
                )
        return entries

    def nonlinearity(self, datum: object, key: str, side: Side | None) -> Nonlinearity:
        """A Python function takes the state, and then perhaps the coordinates."""
        state, x = fd.Function(self._spaces.linear), fd.SpatialCoordinate(self._spaces.mesh)

        def convert(entry: object, key: str, place: Side | np.ndarray | None) -> Expr:
            if callable(entry):
                expression = called(
                    entry, key, *(state, x)[: len(inspect.signature(entry).parameters)]
                )
                formula = None if expression.ufl_shape else formula_of(expression, state)
                for part in [] if formula is None else _parts_without(formula, {STATE}):
                    self.features.search(part, key, place)
                return expression
            if not isinstance(entry, str):
                return self(entry, key, Use.COEFFICIENT)
            return self._formula(
                self._problem.scope.parse(entry, key, of_state=True),
                key,
                Use.COEFFICIENT,
                place,
                state,
            )

        if isinstance(datum, Mapping) and side:
            raise InputError(f"{key}: must be an expression, not a table.")
        found = (
            by_region(self._spaces, datum, key, convert)
            if isinstance(datum, Mapping)
            else convert(datum, key, side)
        )
        if found.ufl_shape:
            raise InputError(f"{key}: must be a scalar, not of shape {found.ufl_shape}.")
        return Nonlinearity(key, found, state)

    def _formula(
        self, formula: Formula, key: str, use: Use, place: Place, state: Expr | None = None
    ) -> Expr:
        scope = self._problem.scope
        sampled_or_state = {*scope.fields, STATE}
        if not names_in(formula) & sampled_or_state:
            return self._searched(
                formula, self._translated(formula, key, use, place), key, use, place
            )
        if use is Use.LOAD:
            terms = _terms_of(formula)
            plain = [term for term in terms if not names_in(term) & sampled_or_state]
            if any(names_in(term) & set(COORDINATES) for term in plain):
                # Samples would miss a small load that is added to a field.
                others = [term for term in terms if term not in plain]
                return self._formula(_sum_of(others), key, use, place) + self._formula(
                    _sum_of(plain), key, use, place
                )
        expression = self._translated(formula, key, use, place, state)
        for part in _parts_without(formula, sampled_or_state):
            self.features.search(part, key, place)
        return expression

    def _translated(
        self, formula: Formula, key: str, use: Use, place: Place, state: Expr | None = None
    ) -> Expr:
        scope = self._problem.scope

        def known(part: Formula) -> Expr | None:
            if STATE in (names := names_in(part)):
                return state if isinstance(part, Name) else None
            if names <= scope.parameters.keys():
                return fd.Constant(value_of(part, scope.parameters))
            if fields := {
                name: given for name, given in self._problem.data.items() if name in names
            }:
                return self._sampled(part, fields, key, use, place)
            return None

        return to_ufl(formula, fd.SpatialCoordinate(self._spaces.mesh), key, known)

    def _searched(
        self, formula: Formula, expression: Expr, key: str, use: Use, place: Place
    ) -> Expr:
        """The `expression` of a formula of the coordinates, after its features have been found and integrated."""
        rough = self.features.search(formula, key, place)
        if rough is None:
            return expression
        if _root_of(key) in _BOUNDS:
            self.jumps.setdefault(_root_of(key), []).append(rough.jumps)
        # An exact pair's data are derived from the coefficients as they are written.
        if use not in (Use.LOAD, Use.COEFFICIENT) or self._problem.exact is not None:
            return expression
        require(self._spaces, np.isfinite(rough.oscillation), f"{key}: is not finite")
        if anywhere(self._spaces.comm, len(rough.cells)):
            self._note_missed(key, use, place, rough.oscillation, rough.detail)
            if isinstance(place, Side):
                _add_to(self.side_oscillations, _root_of(key), rough.oscillation)
        stand_in = rough.standing_in_for(expression)
        self._stand_ins[stand_in] = expression
        return stand_in

    def _note_missed(
        self, key: str, use: Use, place: Place, oscillation: np.ndarray, detail: np.ndarray
    ) -> None:
        self.is_sampled = True
        if use is Use.LOAD and not isinstance(place, Side):
            _add_to(self.oscillations, _root_of(key), oscillation)
        else:
            self.detail = self.detail + detail

    def _sampled(
        self, formula: Formula, fields: Mapping[str, object], key: str, use: Use, place: Place
    ) -> Expr:
        spaces = self._spaces
        if use is Use.EXACT:
            raise InputError(f"{key}: cannot use a field, since its second derivatives are needed.")
        if names_in(formula) & set(COORDINATES[spaces.dim :]):
            raise InputError(f"{key}: uses z, but the domain is 2D.")
        sources = {
            name: self._library.source(
                given, key if name == _ITSELF else f"data.{name}", spaces.mesh
            )
            for name, given in fields.items()
        }
        sampling = Sampling(spaces, formula, self._problem.scope.parameters, sources, place)
        sampling.require_covered(key)
        found = sampling.interpolated() if use is Use.VALUE else sampling.projected()
        self._note_missed(key, use, place, found.oscillation, found.detail)
        if _root_of(key) in _BOUNDS:
            span = found.span[1] - found.span[0]
            sizes = spaces.sizes ** (spaces.dim - isinstance(place, Side))
            suspects = found.oscillation > (_SUSPECT * span) ** 2 * sizes
            self.jumps.setdefault(_root_of(key), []).append(
                sampled_jumps(spaces, sampling, place, suspects, span)
            )
        return (
            found.field
            if use is Use.LOAD
            else projection.clip(found.field, *map(fd.Constant, found.span))
        )


def _root_of(key: str) -> str:
    """The key of the table that an entry such as source.chip stands in."""
    return key.partition(".")[0]


def _add_to(sums: dict[str, np.ndarray], key: str, values: np.ndarray) -> None:
    sums[key] = sums.get(key, 0) + values


def _terms_of(formula: Formula) -> list[Formula]:
    if isinstance(formula, Operation) and formula.name == "add":
        return [term for operand in formula.operands for term in _terms_of(operand)]
    return [formula]


def _sum_of(terms: list[Formula]) -> Formula:
    half = len(terms) // 2
    return Operation("add", (_sum_of(terms[:half]), _sum_of(terms[half:]))) if half else terms[0]


def _parts_without(formula: Formula, names: set[str]) -> list[Formula]:
    """The largest parts of a formula that use none of these names."""
    if not names_in(formula) & names:
        return [formula]
    operands = formula.operands if isinstance(formula, Operation) else ()
    return [part for operand in operands for part in _parts_without(operand, names)]


def _cells_of(place: Place) -> np.ndarray | bool:
    if isinstance(place, Side):
        return np.asarray(place.facets.any(axis=1))
    flags = place.by_cell if isinstance(place, Region) else place
    return flags > 0 if isinstance(flags, np.ndarray) else True


def _within(place: Place, cells: np.ndarray) -> Place:
    if isinstance(place, Side):
        return Side(place.mesh, place.key, place.facets & cells[:, None])
    return cells & (place.by_cell > 0) if isinstance(place, Region) else cells
