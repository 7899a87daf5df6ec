"""A solution's errors on each cell, relative to the solution itself, so that they have no units."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..common.parallel import largest, total
from ..discretisation.quadrature import cell_measure
from ..solvers.solution import Solution, model_of
from .residual import Estimate, Residuals
from .singularities import Singularities, on_cells, singularities_of

# An energy estimator is about this many times its error.
_EFFECTIVITY = 4
# A field that varies by less than this share of its size is constant: its indicators are rounding.
CONSTANT = 1e-6
# Every indicator has this share of a smooth field's, so that rounding never decides the marks.
_BACKGROUND = 1e-4
# The state's error on a cell counts in full up to this many times that of a field that tests it.
_MOST_ALONE = 30


class EnergyErrors(NamedTuple):
    """Each cell's part in the squares of two relative errors in energy.

    `fields` is the state's and the adjoint's own error. `shape` is what the mesh misses of the
    geometry and of the data.
    """

    fields: np.ndarray
    shape: np.ndarray


class LevelErrors:
    """What the indicators of one solution are made of. Each part is computed when first needed.

    `weights` are those of the paper's estimator. An `estimate` that is known can be given.
    """

    def __init__(
        self,
        solution: Solution,
        weights: Mapping[str, float] | None = None,
        estimate: Estimate | None = None,
    ) -> None:
        self.solution = solution
        self.model = model_of(solution)
        self._spaces = self.model.spaces
        self._weights = weights
        self._known_estimate = estimate
        # The fields of the indicators that have been asked for, by name.
        self.fields: dict[str, fd.Function] = {}

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.solution)

    @cached_property
    def estimate(self) -> Estimate:
        return self._known_estimate or self.residuals.estimate(self._weights)

    @cached_property
    def singular(self) -> Singularities:
        return singularities_of(self.solution)

    @cached_property
    def balanced_squares(self) -> np.ndarray:
        """The relative errors of the state and the adjoint in energy, and of the control in L²."""
        control = self.residuals.control_squares
        norm_square = self.solution.control_l2**2 + self.sum(control)
        return self.in_energy.fields + self.in_energy.shape + control / (norm_square or 1)

    @cached_property
    def in_energy(self) -> EnergyErrors:
        spaces = self._spaces
        conductivity = self.model.coefficients.conductivity
        shares = spaces.volumes / spaces.volume
        sizes = spaces.sizes / spaces.volume ** (1 / spaces.dim)
        # The energy of a field that varies by 1 across the domain.
        unit = self.sum(conductivity * spaces.volumes) / spaces.volume ** (2 / spaces.dim)

        relative = []
        density = shares
        fields = (self.solution.state, self.solution.adjoint)
        for z, energy, squares in zip(fields, *self.energies_and_residuals(), strict=True):
            floor = unit * (CONSTANT * largest(spaces.comm, np.abs(z.dat.data_ro))) ** 2
            error = squares / _EFFECTIVITY**2
            norm_square = max(self.sum(energy + error), floor) or 1
            relative.append(error / norm_square)
            density = density + energy / norm_square
        state, adjoint = relative

        # The state's error matters as an adjoint tests it. Without this limit, a jump in the
        # Dirichlet values, whose energy is infinite and whose effect is slight, would take every
        # mark.
        exponent = on_cells(spaces, self.singular.exponent).min(axis=0)
        typical = shares * sizes ** np.where(exponent < 1, 2 * exponent - 2, 2)
        state = np.minimum(state, _MOST_ALONE * np.sqrt(state * np.maximum(adjoint, typical)))
        # Where P2 gains little, the residual is short of the error too.
        shortfall = 1 + on_cells(spaces, self.singular.remainder).max(axis=0)
        background = _BACKGROUND**2 * shares * sizes**2
        return EnergyErrors(
            fields=shortfall * (state + adjoint),
            shape=self.model.curving.slivers * density + self.data_detail + background,
        )

    @property
    def data_detail(self) -> np.ndarray:
        """What the mesh misses of the data, in parts that add up to the square of that share."""
        return self.model.data.detail * self.sum(self.model.data.detail)

    def sum(self, by_cell: np.ndarray) -> float:
        """The sum over all ranks."""
        return total(self._spaces.comm, by_cell)

    def energies_and_residuals(self) -> tuple[Sequence[np.ndarray], Sequence[np.ndarray]]:
        """On each cell: the state's and the adjoint's energy, and their E_K² for that norm."""
        return self._energies(), self.residuals.equations(energy_norm=True)

    def _energies(self) -> tuple[np.ndarray, np.ndarray]:
        """The energy of the state and of the adjoint on each cell."""
        spaces = self._spaces
        coefficients = self.model.coefficients
        gradients = [fd.grad(self.solution.state), fd.grad(self.solution.adjoint)]
        dx = cell_measure(spaces.mesh, 0)
        kappa = coefficients.averaged.conduction
        if kappa.ufl_shape:
            energies = spaces.cell_integrals([fd.dot(kappa * g, g) for g in gradients], dx)
        else:
            squares = spaces.cell_integrals([g**2 for g in gradients], dx)
            energies = coefficients.conductivity * squares
        return energies[0], energies[1] * self.model.observations.damping
