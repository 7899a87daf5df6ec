"""Newton's equation for the dual problem, by Galerkin's method in the directions met so far.

Newton's matrix is A = I + K⁻¹ D K⁻ᵀ M, which is symmetric and positive in M's product. Only D
changes from step to step. So a direction w is kept with its adjoint q = K⁻ᵀ M w, and the product
(w, A w') = (w, w') + q · D q' needs no sweep in any later step. Each residual becomes a new
direction. From an empty store, that is the method of conjugate gradients.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...common.parallel import dot, from_root
from ..system import System

_MOST_DIRECTIONS = 24
# A full store is cut down to so many directions of the largest curvature, and the last change.
_KEPT = 14
# A residual adds a direction if the others miss this share of it.
_NEW = 1e-7
# The last direction is trusted to cut the residual by this factor. Newton's method checks it.
_LAST_GAIN = 5
# A step that is cut short here still descends.
_MOST_PRODUCTS = 400
# The store is rotated in place, so many columns at a time.
_COLUMNS = 2**14

# The change of the control's load, for a change of the adjoint. It is −D.
LoadChange = Callable[[np.ndarray], np.ndarray]


class Step(NamedTuple):
    """A change of the dual's unknown, and that of its `adjoint`."""

    change: np.ndarray
    adjoint: np.ndarray


class Directions:
    """Orthonormal in M's product. They serve while the `system` keeps its M, whatever α is."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._mass = system.equations.mass
        self._comm = system.comm
        # A row takes no memory until it is written.
        shape = (_MOST_DIRECTIONS, len(system.equations.fixed))
        self._changes = np.empty(shape)
        self._adjoints = np.empty(shape)
        self._count = 0
        self.products = 0

    def norm(self, values: np.ndarray) -> float:
        return math.sqrt(abs(dot(self._comm, values, self._mass @ values)))

    def solved(self, load_change: LoadChange, right: np.ndarray, enough: float) -> Step:
        """Solve until the residual's norm is about `enough`."""
        step = Step(np.zeros_like(right), np.zeros_like(right))
        residual = right
        curvatures = np.empty((0, 0))
        shares = np.empty(0)
        for product in range(_MOST_PRODUCTS):
            weighted = self._mass @ residual
            size = math.sqrt(abs(dot(self._comm, residual, weighted)))
            if not size > enough:
                break
            if self._count == _MOST_DIRECTIONS:
                curvatures = self._cut_down(self._completed(curvatures, load_change), shares)
            parts = self._parts(weighted)
            new_part = self._add(residual, parts, _NEW * size)
            if new_part:
                parts = np.append(parts, new_part)
            elif product:
                break  # Only rounding is left.
            curvatures = self._completed(curvatures, load_change)
            shares = self._galerkin(curvatures, parts)
            step.change[:] += shares @ self._changes[: self._count]
            step.adjoint[:] += shares @ self._adjoints[: self._count]
            self.products += 1
            if size <= _LAST_GAIN * enough:
                break
            residual = right - step.change + self._system.solve_forward(load_change(step.adjoint))
        return step

    def adjoint_along(self, residual: np.ndarray) -> np.ndarray:
        """That of a residual which is scaled to the norm 1. The store begins anew with it."""
        self._count = 0
        is_added = self._add(residual, np.empty(0), 0.0)
        return self._adjoints[0] if is_added else np.zeros_like(residual)

    def _parts(self, weighted: np.ndarray) -> np.ndarray:
        """The products of all directions with a vector, of which `weighted` is M times it."""
        return self._comm.allreduce(self._changes[: self._count] @ weighted)

    def _add(self, residual: np.ndarray, parts: np.ndarray, least: float) -> float:
        """Take in what the residual has beyond its `parts`. Return that norm, or 0 if too small."""
        known = self._changes[: self._count]
        rest = residual - parts @ known
        weighted = self._mass @ rest
        size = math.sqrt(abs(dot(self._comm, rest, weighted)))
        if not size > least:
            return 0.0
        if size < np.linalg.norm(parts):
            # A second pass removes what rounding has left of the first.
            rest -= self._parts(weighted) @ known
            weighted = self._mass @ rest
        self._changes[self._count] = rest / size
        self._adjoints[self._count] = self._system.solve_transposed(weighted) / size
        self._count += 1
        return size

    def _completed(self, curvatures: np.ndarray, load_change: LoadChange) -> np.ndarray:
        """q · D q' for all directions, given those of the first few."""
        found = np.pad(curvatures, (0, self._count - len(curvatures)))
        for index in range(len(curvatures), self._count):
            own = self._adjoints[: index + 1] @ load_change(self._adjoints[index])
            found[index, : index + 1] = found[: index + 1, index] = -self._comm.allreduce(own)
        return found

    def _galerkin(self, curvatures: np.ndarray, parts: np.ndarray) -> np.ndarray:
        values, vectors = from_root(self._comm, lambda: np.linalg.eigh(curvatures))
        # Rounding may make a curvature negative.
        return vectors @ (parts @ vectors / (1 + np.abs(values)))

    def _cut_down(self, curvatures: np.ndarray, last_shares: np.ndarray) -> np.ndarray:
        """Make room, and return the curvatures that are left.

        With the last change among those kept, the iteration goes on as conjugate gradients would.
        """

        def rotation() -> np.ndarray:
            largest = np.linalg.eigh(curvatures)[1][:, -_KEPT:]
            kept = np.column_stack([largest, last_shares]) if len(last_shares) else largest
            return np.linalg.qr(kept)[0].T

        rows = from_root(self._comm, rotation)
        self._count = len(rows)
        for store in (self._changes, self._adjoints):
            for first in range(0, store.shape[1], _COLUMNS):
                block = store[:, first : first + _COLUMNS]
                block[: self._count] = rows @ block
        return rows @ curvatures @ rows.T
