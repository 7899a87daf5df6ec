"""`[actuators]` on one mesh: where each one lies, and how its total is spread."""

import numpy as np

from ..common.errors import InputError
from ..discretisation.fields import require
from ..discretisation.measures import Place, Region, Side
from ..discretisation.patches import Patch, patch_of
from ..discretisation.spaces import Spaces
from ..forms.equation import Equation
from ..inputs.actuators import GivenActuator, bounds_of
from ..inputs.problem import Problem
from .data import Data, Use
from .known_loads import require_flux_condition
from .places import named_region, named_side

_NO_OWNER = -1
# A profile's mean on a simplex is rounding if it is below this share of the largest.
_ROUNDING = 1e-12


class GivenShapes:
    """The control is Σ total_i shape_i, where each shape has the integral 1.

    No two shapes overlap, so they share arrays over the simplices of one `patch`: `owners` has the
    index of each simplex's actuator, or −1, and `densities` has that actuator's shape there.
    """

    def __init__(self, problem: Problem, spaces: Spaces, data: Data) -> None:
        self._spaces = spaces
        self.names = list(problem.actuators)
        given = problem.actuators.items()
        self.lower, self.upper = np.transpose([bounds_of(*each, problem.scope) for each in given])
        self.places = [_place_of(spaces, *each) for each in given]
        self.patch: Patch = patch_of(spaces, _union_of(self.places))
        self.owners = np.full(len(self.patch.sizes), _NO_OWNER)
        self.densities = np.zeros(len(self.patch.sizes))
        for index, actuator in enumerate(problem.actuators.values()):
            self._add(index, actuator, data)

    def __len__(self) -> int:
        return len(self.names)

    def control(self, totals: np.ndarray) -> np.ndarray:
        """The control on each simplex."""
        return totals[self.owners] * self.densities

    def load(self, totals: np.ndarray) -> np.ndarray:
        """The control's load at the owned vertices."""
        return self.patch.load(np.tile(self.control(totals), (self.patch.dim + 1, 1)))

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """Each actuator's integral of values that are constant on each simplex."""
        owned = self.owners != _NO_OWNER
        sums = np.bincount(self.owners[owned], (values * self.patch.sizes)[owned], len(self))
        return self._spaces.comm.allreduce(sums)

    def support(self, totals: np.ndarray) -> float:
        """The share of the patch on which the control is not zero."""
        return float(self.integrals(self.control(totals) != 0).sum()) / self.patch.size

    def require_flux_conditions(self, state: Equation) -> None:
        """Refuse an actuator on a side through which the `state` equation lets no flux act."""
        for place in self.places:
            if isinstance(place, Side):
                require_flux_condition(self._spaces, place, state)

    def _add(self, index: int, actuator: GivenActuator, data: Data) -> None:
        spaces = self._spaces
        place = self.places[index]
        key = f"actuators.{self.names[index]}"
        own = patch_of(spaces, place)
        profile = np.ones(len(own.sizes))
        if actuator.profile is not None:
            profile = _profile_on(own, actuator.profile, f"{key}.profile", data)
        profile = profile * (own.acting_sizes > 0)
        integral = spaces.comm.allreduce(profile @ own.sizes)
        if not integral > 0:
            raise InputError(f"{key}: is zero all over its place.")

        filled = np.flatnonzero(profile)
        simplices = self.patch.index_of(own.labels[filled])
        other = max(spaces.comm.allgather(self.owners[simplices].max(initial=_NO_OWNER)))
        if other != _NO_OWNER:
            raise InputError(f"{key}: overlaps actuators.{self.names[other]}.")
        self.owners[simplices] = index
        self.densities[simplices] = profile[filled] / integral


def _place_of(spaces: Spaces, name: str, actuator: GivenActuator) -> Place:
    if actuator.boundary is None:
        return named_region(spaces, actuator.region, f"actuators.{name}.region")
    return named_side(spaces, actuator.boundary, f"actuators.{name}.boundary")


def _union_of(places: list[Place]) -> Place:
    """The places are all regions, or all sides."""
    mesh = places[0].mesh
    sides = [place.facets for place in places if isinstance(place, Side)]
    if sides:
        return Side(mesh, "actuators", np.logical_or.reduce(sides))
    if any(place.cells is True for place in places):
        return Region(mesh)
    return Region(mesh, np.logical_or.reduce([np.asarray(place.cells) for place in places]))


def _profile_on(patch: Patch, profile: object, key: str, data: Data) -> np.ndarray:
    """The profile's mean on each simplex."""
    spaces = patch.spaces
    means = patch.means({key: data(profile, key, Use.COEFFICIENT, patch.place)})[key]
    rounding = _ROUNDING * max(spaces.comm.allgather(np.abs(means).max(initial=0)))
    is_wrong = ~(means >= -rounding)
    require(spaces, patch.by_cell(is_wrong * 1.0) == 0, f"{key}: must be at least 0, but is not")
    return np.where(means > rounding, means, 0.0)
