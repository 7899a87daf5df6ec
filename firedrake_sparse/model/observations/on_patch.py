"""What the observations of a region and of a side share: their product is an integral."""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...common.parallel import dot, total
from ...discretisation.cut_cells import Values
from ...discretisation.fields import from_inside
from ...discretisation.matrices import assembled
from ...discretisation.measures import Place
from ...discretisation.patches import patch_of
from ...forms.observation import MisfitForm
from ...meshes.internals import assemble_vector
from .base import Differences, Observation, Setting
from .groups import groups_of

# Rounding gives the corner opposite a facet a trace of weight, which is far below this share.
_TRACE_OF_WEIGHT = 1e-9


class OnPatch(Observation):
    """The integral of ½ (y − target)² over a place."""

    form: MisfitForm

    def __init__(self, setting: Setting, place: Place) -> None:
        super().__init__(setting)
        self.form = MisfitForm(place, setting.target(place))
        self.patch = patch_of(self.spaces, place)

    @cached_property
    def size(self) -> float:
        return total(self.spaces.comm, self.patch.acting_sizes)

    def matrix(self, space: fd.FunctionSpace) -> PETSc.Mat:
        degree = 2 * space.ufl_element().degree()
        return assembled(self.form.product(fd.TrialFunction(space), fd.TestFunction(space), degree))

    def basis_loads(self) -> Iterator[np.ndarray]:
        """Each φ is constant on one group of simplices, and zero on the others."""
        patch = self.patch
        comm = self.spaces.comm
        observed = np.arange(len(patch.sizes))[patch.acting]
        centres = patch.corner_points[..., observed].mean(axis=1).T
        groups, numbers = groups_of(comm, centres)
        for number in numbers:
            values = np.zeros((patch.dim + 1, len(patch.sizes)))
            values[:, observed[groups == number]] = 1
            yield patch.load(values) / np.sqrt(dot(comm, patch.sizes, values[0]))

    @property
    def trace_factor(self) -> Values:
        return self.patch.trace_factor

    def differences(self, state: fd.Function) -> Differences:
        """They are taken at the simplices' corners, by lumping, which also works on facets."""
        spaces = self.spaces
        place = self.form.place
        test = fd.TestFunction(spaces.broken_linear)
        nodes = spaces.broken_linear.cell_node_map().values
        target = from_inside(spaces, self.setting.data.as_written(self.form.target))
        weighted = assemble_vector(place.lumped((state - target) * test))[nodes]
        weights = assemble_vector(place.lumped(1 * test))[nodes]
        used = weights > _TRACE_OF_WEIGHT * weights.max(axis=1, keepdims=True)
        used &= np.isfinite(weighted)
        points = spaces.corner_points.swapaxes(0, 1)
        return Differences(weighted[used] / weights[used], points[used])
