"""What a place costs when several cases share it, and the control that then is best there.

At one place, the magnitudes m minimise Σ w (α/2 m² − z m) + β φ(m) over 0 ≤ m ≤ cap. Here z is how
hard a case's adjoint pulls on the control. Arrays have a row for each place, and a column for each
case.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

# The root of `MeanSquare` takes a few Newton steps, and bisection alone would need no more.
_MOST_STEPS = 100


class Slopes(NamedTuple):
    """δm = own δz + common Σ (w common δz) + by_beta δβ, and δφ = cost_by_beta δβ for δz = 0."""

    own: np.ndarray
    common: np.ndarray
    by_beta: np.ndarray
    cost_by_beta: np.ndarray


class Sharing(ABC):
    """A cost φ, for cases with these `weights`."""

    # Its value of `problem.sparsity`.
    name: ClassVar[str]

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights

    @abstractmethod
    def cost(self, m: np.ndarray) -> np.ndarray:
        """φ of each row."""

    @abstractmethod
    def strength(self, z: np.ndarray) -> np.ndarray:
        """The β from which each place is unused."""

    @abstractmethod
    def magnitudes(
        self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray
    ) -> np.ndarray:
        """The minimiser, at places that are used."""

    @abstractmethod
    def slopes(
        self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray, m: np.ndarray
    ) -> Slopes:
        """Its derivatives there."""

    @abstractmethod
    def most_gain(self, z: np.ndarray, cap: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The largest Σ w z m − β φ(m), or a bound on it, at places that are used."""

    @abstractmethod
    def subgradient(
        self, z: np.ndarray, alpha: float, beta: np.ndarray, m: np.ndarray
    ) -> np.ndarray:
        """The subgradient of φ that belongs to the minimiser m, for β > 0."""

    def spending(self, totals: np.ndarray) -> float:
        """Σ φ over some actuators. Their `totals` have a row for each case."""
        return float(self.cost(np.abs(totals).T).sum())


class Energy(Sharing):
    """φ = Σ w m, under which the cases do not affect each other."""

    name = "l1"

    def cost(self, m: np.ndarray) -> np.ndarray:
        return m @ self.weights

    def strength(self, z: np.ndarray) -> np.ndarray:
        return z.max(axis=1)

    def magnitudes(
        self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray
    ) -> np.ndarray:
        return np.clip((z - beta[:, None]) / alpha, 0, cap)

    def slopes(
        self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray, m: np.ndarray
    ) -> Slopes:
        own = ((m > 0) & (m < cap)) / alpha
        return Slopes(own, np.zeros_like(own), -own, -own @ self.weights)

    def most_gain(self, z: np.ndarray, cap: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return ((z - beta[:, None]).clip(0) * cap) @ self.weights

    def subgradient(
        self, z: np.ndarray, alpha: float, beta: np.ndarray, m: np.ndarray
    ) -> np.ndarray:
        return np.minimum(z / beta[:, None], 1)


class Peak(Sharing):
    """φ = max m, the rating. Each case takes what it wants, up to that."""

    name = "peak"

    def cost(self, m: np.ndarray) -> np.ndarray:
        return m.max(axis=1)

    def strength(self, z: np.ndarray) -> np.ndarray:
        return z @ self.weights

    def magnitudes(
        self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray
    ) -> np.ndarray:
        wanted = np.minimum(z / alpha, cap)
        ordered, weights, pulls = self._from_largest(wanted, z)
        # The rating if the cases so far all reach it.
        balanced = (pulls.cumsum(axis=1) - beta[:, None]) / (alpha * weights.cumsum(axis=1))
        rating = np.minimum(ordered, balanced).max(axis=1, keepdims=True)
        return np.minimum(wanted, rating.clip(0))

    def slopes(
        self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray, m: np.ndarray
    ) -> Slopes:
        rating = m.max(axis=1, keepdims=True)
        is_held_back = np.minimum(z / alpha, cap) > rating
        is_pinned = (cap == rating).any(axis=1, keepdims=True, where=m == rating)
        follows = is_held_back & ~is_pinned
        stiffness = alpha * (follows @ self.weights)
        yielding = np.divide(1, stiffness, out=np.zeros_like(stiffness), where=stiffness > 0)
        return Slopes(
            own=(~is_held_back & (m < cap)) / alpha,
            common=follows * np.sqrt(yielding)[:, None],
            by_beta=follows * -yielding[:, None],
            cost_by_beta=-yielding,
        )

    def most_gain(self, z: np.ndarray, cap: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The best rating is one of the caps."""
        caps, _, pulls = self._from_largest(cap, z)
        at_own_caps = pulls * caps
        of_smaller = at_own_caps.sum(axis=1, keepdims=True) - at_own_caps.cumsum(axis=1)
        return (caps * (pulls.cumsum(axis=1) - beta[:, None]) + of_smaller).max(axis=1)

    def subgradient(
        self, z: np.ndarray, alpha: float, beta: np.ndarray, m: np.ndarray
    ) -> np.ndarray:
        unmet = (z - alpha * m).clip(0) * (m == m.max(axis=1, keepdims=True))
        return unmet / np.maximum(unmet @ self.weights, beta)[:, None]

    def _from_largest(
        self, values: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's values in falling order, with w and w z in that order."""
        order = np.argsort(-values, axis=1, kind="stable")
        weights = self.weights[order]
        pulls = weights * np.take_along_axis(z, order, axis=1)
        return np.take_along_axis(values, order, axis=1), weights, pulls


class MeanSquare(Sharing):
    """φ = (Σ w m²)^½, which is called r. Then m = min(z / (α + β / r), cap)."""

    name = "l2"

    def cost(self, m: np.ndarray) -> np.ndarray:
        return np.sqrt(m**2 @ self.weights)

    def strength(self, z: np.ndarray) -> np.ndarray:
        return self.cost(z)

    def magnitudes(
        self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray
    ) -> np.ndarray:
        r = self._root(z, cap, alpha, beta)
        return np.minimum(z * (r / (alpha * r + beta))[:, None], cap)

    def slopes(
        self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray, m: np.ndarray
    ) -> Slopes:
        r = self.cost(m)
        gain = r / (alpha * r + beta)
        is_free = m < cap
        direction = m / r[:, None]
        free_share = (is_free * direction**2) @ self.weights
        damping = (~is_free * direction**2) @ self.weights + alpha * gain * free_share
        return Slopes(
            own=is_free * gain[:, None],
            common=is_free * direction * (gain * np.sqrt(beta / (r * damping)))[:, None],
            by_beta=is_free * direction * (-gain / damping)[:, None],
            cost_by_beta=-gain * free_share / damping,
        )

    def most_gain(self, z: np.ndarray, cap: np.ndarray, beta: np.ndarray) -> np.ndarray:
        m = self._at_zero_alpha(z, cap, beta)
        return (z * m) @ self.weights - beta * self.cost(m)

    def subgradient(
        self, z: np.ndarray, alpha: float, beta: np.ndarray, m: np.ndarray
    ) -> np.ndarray:
        return m / self.cost(m)[:, None]

    def _at_zero_alpha(self, z: np.ndarray, cap: np.ndarray, beta: np.ndarray) -> np.ndarray:
        m = cap * (z > 0)
        costs = beta > 0
        m[costs] = self.magnitudes(z[costs], cap[costs], 0.0, beta[costs])
        return m

    def _root(self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray) -> np.ndarray:
        """The r at which 1 / φ(m / r) is 1. That rises, and is linear while no cap binds or all."""
        with np.errstate(divide="ignore"):
            uncapped = (self.cost(z) - beta) / np.float64(alpha)
        r = np.minimum(uncapped, self.cost(np.where(z > 0, cap, 0)))
        low = np.zeros_like(r)
        high = r.copy()
        left = np.flatnonzero(
            (z * (r / (alpha * r + beta))[:, None] > cap).any(axis=1) | (not alpha)
        )
        for _ in range(_MOST_STEPS):
            if not len(left):
                break
            here = r[left]
            value, slope = self._reciprocal(z[left], cap[left], alpha, beta[left], here)
            low[left] = np.where(value < 1, here, low[left])
            high[left] = np.where(value < 1, high[left], here)
            with np.errstate(divide="ignore", invalid="ignore"):
                aim = here + (1 - value) / slope
            is_inside = (aim > low[left]) & (aim < high[left])
            is_done = np.abs(1 - value) <= 4 * np.finfo(float).eps
            r[left] = np.select([is_inside, is_done], [aim, here], (low[left] + high[left]) / 2)
            left = left[~is_done & (r[left] != here)]
        return r

    def _reciprocal(
        self, z: np.ndarray, cap: np.ndarray, alpha: float, beta: np.ndarray, r: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """1 / φ(m / r), and its derivative by r."""
        resistance = (alpha * r + beta)[:, None]
        shares = np.minimum(z / resistance, cap / r[:, None])
        rates = np.where(shares < z / resistance, 1 / r[:, None], alpha / resistance)
        size = self.cost(shares)
        return 1 / size, (shares**2 * rates) @ self.weights / size**3


SHARINGS: dict[str, type[Sharing]] = {kind.name: kind for kind in (Peak, MeanSquare, Energy)}
