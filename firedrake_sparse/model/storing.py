"""What a stage of a time step has beyond the steady equations of its instant."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..discretisation.spaces import Spaces, function
from .loads import StrongLoad


@dataclass(frozen=True)
class Storing:
    """The state's load gains capacity · `state_fall`, and the adjoint's capacity · `adjoint_rise`.

    Those are −∂y/∂t and ∂p/∂t at the owned vertices, and are computed when they are needed.
    `masses` are the lumped capacities. The misfit loads the adjoint times `misfit_share`.
    """

    spaces: Spaces
    capacity: np.ndarray
    masses: np.ndarray
    state_fall: Callable[[], np.ndarray]
    adjoint_rise: Callable[[], np.ndarray]
    misfit_share: float

    @property
    def released(self) -> np.ndarray:
        """The state's load at the owned vertices."""
        return self.masses * self.state_fall()

    @property
    def state_load(self) -> StrongLoad:
        return self._strong(self.state_fall())

    def adjoint_load(self, of_misfit: StrongLoad) -> StrongLoad:
        return of_misfit.times(self.misfit_share) + self._strong(self.adjoint_rise())

    def _strong(self, values: np.ndarray) -> StrongLoad:
        at_corners = self.spaces.at_corners(function(self.spaces.linear, values))
        return StrongLoad(at_corners=self.capacity * at_corners)
