"""The boundary, divided by its names so that each facet has one name and one condition."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..common.parallel import dot, from_root
from ..discretisation.measures import Side
from ..discretisation.patches import FacetPatch, Patch
from ..discretisation.spaces import Spaces
from ..geometry.arrays import Group
from ..inputs.problem import Boundary
from ..inputs.units import with_unit
from ..inputs.values import DEFAULT, Tag, as_tags
from ..meshes.internals import exterior_facets
from ..meshes.measuring import sizes_of_facet_parts
from ..meshes.origins import origin
from ..meshes.tags import numbers_of
from ..model.model import Model
from .conditions import condition_in_words


@dataclass(frozen=True)
class NamedSide:
    """A side, with the numbers of its `faces`, and its `facets` among those of the `patch`."""

    name: str
    condition: str
    faces: list[int]
    size: float
    geometry_size: float
    facets: np.ndarray


def stretch_of(spaces: Spaces, facets: np.ndarray) -> np.ndarray:
    """For each flagged facet, its part's true size over the meshed one. It is collective."""
    meshed, true = sizes_of_facet_parts(spaces.mesh)
    # A contact's facets that the geometry does not list come last, and are flat.
    stretch = np.append(true / np.where(meshed > 0, meshed, 1), 1.0)
    return stretch.take(spaces.facet_parts(facets) - 1, mode="clip")


class Boundaries:
    """`patch` has the outer facets, and the inner Dirichlet facets once for each of their cells.

    The `sides` of the problem's table come first. Then come the other names, as far as no earlier
    one has taken their facets, and then the rest.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        spaces = model.spaces
        record = origin(spaces.mesh)
        flags = exterior_facets(spaces.mesh) | model.dirichlet.facets
        self.patch = FacetPatch(spaces, Side(spaces.mesh, "boundary", flags))
        parts = spaces.facet_parts(flags)
        self._groups: tuple[Group, ...] = from_root(
            spaces.comm, lambda: record.whole.arrays.boundaries
        )
        meshed, true = sizes_of_facet_parts(spaces.mesh)
        free = set(np.concatenate(spaces.comm.allgather(np.unique(parts))).tolist())
        # A part has the number of the smallest group that holds it, and of two the first.
        widest_first = sorted(self._groups, key=lambda group: len(group.parts))[::-1]
        faces = {part: group.number for group in widest_first for part in group.parts}

        self._stretch = (true / np.where(meshed > 0, meshed, 1))[parts - 1]
        self.sides: list[NamedSide] = []
        for name, condition, wanted in self._candidates(free):
            own = sorted(wanted & free)
            if own:
                side = NamedSide(
                    name=name if len(own) == len(wanted) else f"the rest of {name}",
                    condition=condition,
                    faces=sorted({faces[part] for part in own if part in faces}),
                    size=float(meshed[np.array(own) - 1].sum()),
                    geometry_size=float(true[np.array(own) - 1].sum()),
                    facets=np.flatnonzero(np.isin(parts, own)),
                )
                self.sides.append(side)
                free.difference_update(own)

    def true_size_of(self, other: Patch) -> float:
        """The size that the geometry has where these outer facets lie."""
        stretch = self._stretch[self.patch.index_of(other.labels)]
        return dot(other.spaces.comm, other.sizes, stretch)

    def _candidates(self, free: set[int]) -> Iterator[tuple[str, str, set[int]]]:
        """Names, with their conditions and their parts. `free` has the parts not yet taken."""
        problem = self._model.problem
        controlled = [] if problem.control_boundary is None else as_tags(problem.control_boundary)
        observed = (
            [] if problem.observation_boundary is None else as_tags(problem.observation_boundary)
        )
        acted_on = [] if problem.is_simulation else controlled
        of_control = set().union(*map(self._parts_named, acted_on))

        def described(tag: Tag, condition: Boundary) -> tuple[str, str, set[int]]:
            parts = self._parts_named(tag)
            words = condition_in_words(condition, problem.scope, problem.units)
            return str(tag), f"{words}, with the control" if parts & of_control else words, parts

        for tag, condition in problem.boundary.items():
            if tag != DEFAULT:
                yield described(tag, condition)
        for tag in controlled:
            yield described(tag, Boundary(neumann=0))
        default = f"held at {with_unit('0', problem.units.of_state)}, since it is not listed"
        if DEFAULT in problem.boundary:
            default = condition_in_words(problem.boundary[DEFAULT], problem.scope, problem.units)
        loaded = [load.boundary for load in problem.loads.values() if load.boundary is not None]
        for tag in [*observed, *(tag for tags in loaded for tag in as_tags(tags))]:
            yield str(tag), default, self._parts_named(tag)
        named: dict[str, set[int]] = {}
        for group in self._groups:
            if group.name and group.name != DEFAULT and not group.fault:
                named.setdefault(group.name, set()).update(group.parts)
        for name, parts in sorted(named.items(), key=lambda entry: len(entry[1])):
            if parts <= free:
                yield name, default, parts
        yield DEFAULT, default, set(free)

    def _parts_named(self, tag: Tag) -> set[int]:
        numbers = numbers_of(self._model.spaces.mesh, "boundary", tag, "boundary")
        return {part for group in self._groups if group.number in numbers for part in group.parts}
