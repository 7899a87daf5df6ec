"""A problem's data as UFL on one mesh.

Numbers and parameters become Constants. A formula that uses a field is sampled anew on each mesh,
and any other is searched for features that quadrature would miss.
"""

import inspect
from collections.abc import Mapping
from enum import Enum, auto

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..common import projection
from ..common.errors import InputError
from ..common.parallel import anywhere
from ..discretisation.fields import as_ufl, by_region, called, is_constant, require, tensor
from ..discretisation.formulas import ConstantPool, formula_of, to_ufl
from ..discretisation.measures import Place, Region
from ..discretisation.spaces import Spaces
from ..forms.terms import Conductivity, Nonlinearity
from ..inputs.entries import DIFFUSION, depends_on_state
from ..inputs.expressions import (
    COORDINATES,
    STATE,
    Formula,
    Name,
    Operation,
    names_in,
    parts_without,
    value_of,
)
from ..inputs.field import Field
from ..inputs.problem import Problem
from ..inputs.state_tables import StateTable
from ..inputs.values import constant_value
from .features import FeatureSearch, Jumps, sampled_jumps
from .interpolation import interpolated
from .library import Component, Library
from .sampling import Sampling
from .tensors import scalar_entries

# Stands for a field that is given as the datum itself.
_ITSELF = "the field"
_BOUNDS = ("lower", "upper")
# A sampled bound may jump in a cell where its quadratic misses this share of its range.
_SUSPECT = 0.01


class Use(Enum):
    """What a datum is for, which decides how a field in it is taken.

    A formula that is a load or a coefficient is projected too, but only on the simplices where
    quadrature would not resolve it.
    """

    LOAD = auto()  # Its L² projection onto each simplex's quadratics.
    COEFFICIENT = auto()  # The same, cut off at its own range, so that it keeps its sign.
    VALUE = auto()  # A continuous quadratic through its values, cut off likewise.
    EXACT = auto()  # It is differentiated, so it can have no field.


class Data:
    """Turns data into UFL, and keeps account of what their quadratics miss.

    `oscillations` has, by key, each cell's integral of the square of what is missed of a load
    inside the domain. `side_oscillations` has the same for formulas on sides. For all other data,
    `detail` has each cell's part in the share that is missed. `jumps` has the simplices in which
    the bounds jump.
    """

    # How much of the usual work the search for features may take.
    _effort = 1.0

    def __init__(self, problem: Problem, spaces: Spaces, library: Library) -> None:
        self._problem = problem
        self._spaces = spaces
        self._library = library
        self._stand_ins: dict[Expr, Expr] = {}
        # Stands for the state in the conductivity, if that depends on it.
        self._state: fd.Function | None = None
        self.scope = problem.scope
        self.features = FeatureSearch(spaces, problem.scope.parameters, self._effort)
        self.oscillations: dict[str, np.ndarray] = {}
        self.side_oscillations: dict[str, np.ndarray] = {}
        self.detail = np.zeros(spaces.cell_count)
        self.jumps: dict[str, list[Jumps]] = {}
        self.is_sampled = False

    def __call__(self, datum: object, key: str, use: Use, place: Place | None = None) -> Expr:
        """A scalar datum as UFL, for use in a `place`, or else in the whole domain."""
        mesh = self._spaces.mesh
        place = place or Region(mesh)
        if isinstance(datum, Mapping):

            def convert(entry: object, own_key: str, cells: np.ndarray) -> Expr:
                return self(entry, own_key, use, place.within(cells))

            return by_region(self._spaces, datum, key, convert, needed=place.cells)
        if _root_of(key) == DIFFUSION and depends_on_state(datum):
            if self._state is None:
                self._state = fd.Function(self._spaces.linear)
            return self._of_state(datum, key, place, self._state)
        if isinstance(datum, str):
            value = constant_value(datum, key, self.scope)
            if value is not None:
                return fd.Constant(value)
            return self._formula(self.scope.parse(datum, key), key, use, place)
        is_on_other_mesh = isinstance(datum, fd.Function) and extract_domains(datum) != (mesh,)
        if is_on_other_mesh or isinstance(datum, Field | Component):
            return self._sampled(Name(_ITSELF), {_ITSELF: datum}, key, use, place)
        expression = as_ufl(datum, key, mesh)
        formula = None if is_constant(expression) else formula_of(expression)
        if formula is None:
            return expression
        return self._searched(formula, expression, key, use, place)

    def tensor(self, datum: object, key: str, rank: int) -> Expr:
        """A coefficient that is a vector, or for rank 2 a matrix or a number."""
        entries = scalar_entries(datum, key, rank, self._spaces.mesh)
        if entries is None:
            return self(datum, key, Use.COEFFICIENT)
        converted = [self(entry, key, Use.COEFFICIENT) for entry in entries]
        return tensor(converted, (self._spaces.dim,) * rank)

    def conductivity(self, coefficient: Expr) -> Conductivity | None:
        """The converted diffusion as a function of the state, or None if it is none."""
        return None if self._state is None else Conductivity(DIFFUSION, coefficient, self._state)

    def nonlinearity(self, datum: object, key: str, place: Place) -> Nonlinearity:
        """A sink that depends on the state."""
        state = fd.Function(self._spaces.linear)

        def convert(entry: object, own_key: str, cells: np.ndarray) -> Expr:
            return self._of_state(entry, own_key, place.within(cells), state)

        if not isinstance(datum, Mapping):
            found = self._of_state(datum, key, place, state)
        elif place.is_distributed:
            found = by_region(self._spaces, datum, key, convert)
        else:
            raise InputError(f"{key}: must be an expression, not a table.")
        if found.ufl_shape:
            raise InputError(f"{key}: must be a scalar, not of shape {found.ufl_shape}.")
        return Nonlinearity(key, found, state)

    def as_written(self, expression: Expr) -> Expr:
        """Put the formulas back in place of their quadratics, which have only their integrals."""
        return ufl.replace(expression, self._stand_ins) if self._stand_ins else expression

    def _absorb(self, other: "Data", factor: float) -> None:
        """Take over the account of another's data, which are used here times a factor."""
        self.features.found += other.features.found
        self._stand_ins |= other._stand_ins
        for key, values in other.oscillations.items():
            _add_to(self.oscillations, key, factor**2 * values)
        for key, values in other.side_oscillations.items():
            _add_to(self.side_oscillations, key, factor**2 * values)
        for key, jumps in other.jumps.items():
            self.jumps.setdefault(key, []).extend(jumps)
        if other.is_sampled:
            self.is_sampled = True
            self.detail = self.detail + other.detail

    def _of_state(self, datum: object, key: str, place: Place, state: fd.Function) -> Expr:
        """A Python function takes the state, and then perhaps the coordinates."""
        if isinstance(datum, StateTable):
            return interpolated(datum, state)
        if isinstance(datum, str):
            formula = self.scope.parse(datum, key, of_state=True)
            return self._formula(formula, key, Use.COEFFICIENT, place, state)
        if not callable(datum):
            return self(datum, key, Use.COEFFICIENT)
        arguments = (state, fd.SpatialCoordinate(self._spaces.mesh))
        expression = called(datum, key, *arguments[: len(inspect.signature(datum).parameters)])
        traced = None if expression.ufl_shape else formula_of(expression, state)
        if traced is not None:
            for part in parts_without(traced, {STATE}):
                self.features.search(part, key, place)
        return expression

    def _formula(
        self, formula: Formula, key: str, use: Use, place: Place, state: Expr | None = None
    ) -> Expr:
        # The search can bound only what follows from the coordinates.
        opaque = {*self.scope.fields, STATE}
        if not names_in(formula) & opaque:
            expression = self._translated(formula, key, use, place)
            return self._searched(formula, expression, key, use, place)
        if use is Use.LOAD:
            terms = terms_of(formula)
            plain = [term for term in terms if not names_in(term) & opaque]
            if any(names_in(term) & set(COORDINATES) for term in plain):
                # Samples would miss a small load that is added to a field.
                others = [term for term in terms if term not in plain]
                sampled = self._formula(sum_of(others), key, use, place)
                return sampled + self._formula(sum_of(plain), key, use, place)
        expression = self._translated(formula, key, use, place, state)
        for part in parts_without(formula, opaque):
            self.features.search(part, key, place)
        return expression

    def _translated(
        self, formula: Formula, key: str, use: Use, place: Place, state: Expr | None = None
    ) -> Expr:
        """A formula as UFL, in which the largest parts that use fields are sampled."""
        parameters = self.scope.parameters

        def known(part: Formula) -> Expr | None:
            names = names_in(part)
            if STATE in names:
                return state if isinstance(part, Name) else None
            if names <= parameters.keys():
                return fd.Constant(value_of(part, parameters))
            fields = {name: given for name, given in self._problem.data.items() if name in names}
            return self._sampled(part, fields, key, use, place) if fields else None

        # An exact pair's kernels are costly to run, and are faster with its numbers folded in.
        as_number = float if use is Use.EXACT else ConstantPool()
        return to_ufl(formula, fd.SpatialCoordinate(self._spaces.mesh), key, known, as_number)

    def _searched(
        self, formula: Formula, expression: Expr, key: str, use: Use, place: Place
    ) -> Expr:
        """A formula's `expression`, with quadratics in its place where it has features."""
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
            if not place.is_distributed:
                _add_to(self.side_oscillations, _root_of(key), rough.oscillation)
        stand_in = rough.standing_in_for(expression)
        self._stand_ins[stand_in] = expression
        return stand_in

    def _sampled(
        self, formula: Formula, fields: Mapping[str, object], key: str, use: Use, place: Place
    ) -> Expr:
        """The quadratics that fit the samples of a formula in these `fields`."""
        spaces = self._spaces
        if use is Use.EXACT:
            raise InputError(f"{key}: cannot use a field, since its second derivatives are needed.")
        if names_in(formula) & set(COORDINATES[spaces.dim :]):
            raise InputError(f"{key}: uses z, but the domain is 2D.")
        sources = {}
        for name, given in fields.items():
            own_key = key if name == _ITSELF else f"data.{name}"
            sources[name] = self._library.source(given, own_key, spaces.mesh)
        sampling = Sampling(spaces, formula, self.scope.parameters, sources, place)
        sampling.require_covered(key)
        found = sampling.interpolated() if use is Use.VALUE else sampling.projected()
        self._note_missed(key, use, place, found.oscillation, found.detail)
        low, high = found.span
        if _root_of(key) in _BOUNDS:
            dim = spaces.dim if place.is_distributed else spaces.dim - 1
            suspects = found.oscillation > (_SUSPECT * (high - low)) ** 2 * spaces.sizes**dim
            jumps = sampled_jumps(spaces, sampling, place, suspects, high - low)
            self.jumps.setdefault(_root_of(key), []).append(jumps)
        if use is Use.LOAD:
            return found.field
        return projection.clip(found.field, fd.Constant(low), fd.Constant(high))

    def _note_missed(
        self, key: str, use: Use, place: Place, oscillation: np.ndarray, detail: np.ndarray
    ) -> None:
        self.is_sampled = True
        if use is Use.LOAD and place.is_distributed:
            _add_to(self.oscillations, _root_of(key), oscillation)
        else:
            self.detail = self.detail + detail


def _root_of(key: str) -> str:
    """The key of the table that an entry such as source.chip stands in."""
    return key.partition(".")[0]


def _add_to(sums: dict[str, np.ndarray], key: str, values: np.ndarray) -> None:
    sums[key] = sums.get(key, 0) + values


def terms_of(formula: Formula) -> list[Formula]:
    if isinstance(formula, Operation) and formula.name == "add":
        return [term for operand in formula.operands for term in terms_of(operand)]
    return [formula]


def sum_of(terms: list[Formula]) -> Formula:
    """The sum as a balanced tree, which stays shallow however many terms there are."""
    half = len(terms) // 2
    return Operation("add", (sum_of(terms[:half]), sum_of(terms[half:]))) if half else terms[0]
