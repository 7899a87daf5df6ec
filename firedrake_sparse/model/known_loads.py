"""`[loads]`: known totals, each spread evenly over its place."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from ..common.errors import InputError
from ..common.parallel import anywhere, total
from ..discretisation.measures import Place, Side
from ..discretisation.patches import Patch, patch_of
from ..discretisation.spaces import Spaces, function
from ..forms.equation import Equation
from ..inputs.loads import Load
from ..inputs.problem import Problem
from ..inputs.values import as_number
from .places import named_region, named_side


@dataclass(frozen=True)
class KnownLoad:
    """Its `density` is its total over the meshed `size`, so the total is exact on every mesh."""

    name: str
    given: Load
    patch: Patch
    size: float
    density: float

    @property
    def place(self) -> Place:
        return self.patch.place

    @property
    def inflow(self) -> float:
        return self.density * self.size


def known_loads(problem: Problem, spaces: Spaces, state: Equation) -> list[KnownLoad]:
    """The problem's loads on this mesh. None may lie where the `state` equation is Dirichlet."""
    found = []
    for name, given in problem.loads.items():
        key = f"loads.{name}"
        place: Place
        if given.boundary is None:
            place = named_region(spaces, given.region, f"{key}.region")
        else:
            place = named_side(spaces, given.boundary, f"{key}.boundary")
            require_flux_condition(spaces, place, state)
        patch = patch_of(spaces, place)
        size = total(spaces.comm, patch.acting_sizes)
        if not size:
            raise InputError(f"{key}: its place has no part in the mesh.")
        density = as_number(given.total, f"{key}.total", problem.scope) / size
        found.append(KnownLoad(name, given, patch, size, density))
    return found


def with_loads(state: Equation, spaces: Spaces, loads: list[KnownLoad]) -> Equation:
    """The equation with the loads added. They share two fields, so their number costs no kernel."""
    in_cells = [load for load in loads if load.place.is_distributed]
    on_sides = [load for load in loads if not load.place.is_distributed]
    if in_cells:
        densities = sum(load.density * np.asarray(load.place.cells) for load in in_cells)
        source = state.inside.load + function(spaces.constant, densities)
        state = replace(state, inside=replace(state.inside, load=source))
    if on_sides:
        flux = _flux_of(on_sides)
        state = replace(state, sides=tuple(replace(s, load=s.load + flux) for s in state.sides))
    return state


def _flux_of(loads: list[KnownLoad]) -> fd.Function:
    indicators = [load.place.indicator for load in loads if isinstance(load.place, Side)]
    pairs = zip(loads, indicators, strict=True)
    densities = sum(load.density * indicator.dat.data_ro for load, indicator in pairs)
    return function(indicators[0].function_space(), densities)


def require_flux_condition(spaces: Spaces, side: Side, state: Equation) -> None:
    """Refuse a side through which no flux can enter."""
    for condition in state.dirichlet:
        if anywhere(spaces.comm, side.facets & condition.side.facets):
            raise InputError(
                f"{side.key}: lies where {condition.side.key} fixes the state, so a flux would "
                "have no effect. Give that side neumann = 0, or convection."
            )
    others = side.facets.copy()
    for part in state.sides:
        others &= ~part.measure.facets
    place = spaces.place_of(np.asarray(others.any(axis=1)))
    if place:
        raise InputError(f"{side.key}: lies inside the domain near {place}.")
