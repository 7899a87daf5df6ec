"""A problem's data as UFL on one mesh. Parameters become Constants, and what uses a field is sampled anew."""

from collections.abc import Mapping
from enum import Enum, auto

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..common import projection
from ..common.errors import InputError
from ..discretisation.fields import as_ufl, by_region
from ..discretisation.formulas import to_ufl
from ..discretisation.measures import Region, Side
from ..discretisation.spaces import Spaces
from ..inputs.expressions import COORDINATES, Formula, Name, names_in, value_of
from ..inputs.field import Field
from ..inputs.problem import Problem
from ..inputs.values import constant_value
from .library import Library
from .sampling import Sampling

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

    def __call__(self, datum: object, key: str, use: Use, place: Region | Side | np.ndarray | None = None) -> Expr:
        """`place` is where it is used, if not everywhere. An array flags cells."""
        mesh, scope = self._spaces.mesh, self._problem.scope
        if isinstance(datum, Mapping):
            return by_region(self._spaces, datum, key, lambda entry, own, cells: self(entry, own, use, cells))
        if isinstance(datum, Field) or (isinstance(datum, fd.Function) and extract_domains(datum) != (mesh,)):
            return self._sampled(Name(_ITSELF), {_ITSELF: datum}, key, use, place)
        if not isinstance(datum, str):
            return as_ufl(datum, key, mesh)
        if (value := constant_value(datum, key, scope)) is not None:
            return fd.Constant(value)

        def known(part: Formula) -> Expr | None:
            if (names := names_in(part)) <= scope.parameters.keys():
                return fd.Constant(value_of(part, scope.parameters))
            if fields := {name: given for name, given in self._problem.data.items() if name in names}:
                return self._sampled(part, fields, key, use, place)
            return None

        return to_ufl(scope.parse(datum, key), fd.SpatialCoordinate(mesh), key, known)

    def _sampled(
        self,
        formula: Formula,
        fields: Mapping[str, object],
        key: str,
        use: Use,
        place: Region | Side | np.ndarray | None,
    ) -> Expr:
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
