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
        patch = self.patch
        target = from_inside(spaces, self.setting.data.as_written(self.form.target))
        test = fd.TestFunction(spaces.broken_linear)
        weighted = assemble_vector(self.form.place.lumped((state - target) * test))
        nodes = patch.of_corners(spaces.broken_linear.cell_node_map().values.T)
        shares = np.broadcast_to(patch.acting_sizes / (patch.dim + 1), nodes.shape)
        weights = np.bincount(nodes.ravel(), shares.ravel(), len(weighted))
        used = (shares > 0) & np.isfinite(weighted[nodes])
        points = np.moveaxis(patch.corner_points, 0, -1)
        return Differences(weighted[nodes[used]] / weights[nodes[used]], points[used])
