"""The data of one instant. What does not change with time is evaluated once for all instants."""

import math
from dataclasses import dataclass, field

import firedrake as fd
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..discretisation.measures import Place
from ..discretisation.spaces import Spaces
from ..inputs.expressions import COORDINATES, STATE, Formula, Operation, names_in, value_of
from ..inputs.problem import Problem
from .data import Data, Use, sum_of, terms_of
from .library import Library


@dataclass(frozen=True)
class Lasting:
    """What the instants on one mesh share. The parameters that are `timed` differ among them."""

    timed: frozenset[str]
    known: dict[tuple, tuple[Expr, Data]] = field(default_factory=dict)


class _Hasty(Data):
    """For what is searched anew at each instant. A feature that it leaves open is refined for."""

    _effort = 0.02


class DataOfInstant(_Hasty):
    """A load's terms that are a function of time times one of space share that second factor."""

    def __init__(
        self, problem: Problem, spaces: Spaces, library: Library, lasting: Lasting
    ) -> None:
        super().__init__(problem, spaces, library)
        self._lasting = lasting
        self._of_space = {*COORDINATES, *self.scope.fields}

    def _formula(
        self, formula: Formula, key: str, use: Use, place: Place, state: Expr | None = None
    ) -> Expr:
        timed = self._lasting.timed
        if STATE in names_in(formula) or not names_in(formula) & self._of_space:
            return super()._formula(formula, key, use, place, state)
        if not names_in(formula) & timed:
            return self._shared(formula, 1.0, key, use, place)
        if use is not Use.LOAD:
            return super()._formula(formula, key, use, place)
        found = []
        others = []
        for term in terms_of(formula):
            in_time, in_space = self._factors_of(term)
            if names_in(in_space) & timed or not names_in(in_space) & self._of_space:
                others.append(term)
                continue
            factor = value_of(in_time, self.scope.parameters)
            if math.isnan(factor):
                raise InputError(f"{key}: is not finite.")
            found.append(fd.Constant(factor) * self._shared(in_space, factor, key, use, place))
        if others:
            found.append(self._changing(sum_of(others), key, use, place))
        return sum(found[1:], found[0])

    def _changing(self, formula: Formula, key: str, use: Use, place: Place) -> Expr:
        own = _Hasty(self._problem, self._spaces, self._library)
        expression = own._formula(formula, key, use, place)
        self._absorb(own, 1.0)
        return expression

    def _shared(self, formula: Formula, factor: float, key: str, use: Use, place: Place) -> Expr:
        identity = (formula, key, use, place.is_distributed)
        known = self._lasting.known
        if identity not in known:
            own = Data(self._problem, self._spaces, self._library)
            known[identity] = (own._formula(formula, key, use, place), own)
        expression, own = known[identity]
        self._absorb(own, factor)
        return expression

    def _factors_of(self, formula: Formula) -> tuple[Formula, Formula]:
        """Write a product as a factor that is the same everywhere, times the rest."""
        if not names_in(formula) & self._of_space:
            return formula, 1.0
        if not isinstance(formula, Operation) or formula.name not in ("mul", "div", "neg"):
            return 1.0, formula
        even, rest = zip(*map(self._factors_of, formula.operands), strict=True)
        if formula.name == "neg":
            return Operation("neg", even), rest[0]
        return Operation(formula.name, even), _without_ones(formula.name, *rest)


def _without_ones(name: str, first: Formula, second: Formula) -> Formula:
    if second == 1.0:
        return first
    return second if name == "mul" and first == 1.0 else Operation(name, (first, second))
