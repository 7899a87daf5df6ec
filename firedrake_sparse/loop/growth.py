"""How large a run will grow, and whether the machine can hold it."""

import math

from mpi4py import MPI

from ..common.errors import OutOfMemoryError
from ..common.warning import warn
from ..inputs.options import Options
from ..solvers.memory import Room, room
from ..solvers.solution import Solution

# The order in h at which each scheme's errors fall. That of `p1` is the measured one.
MEASURED_ORDERS = {"p0": 1.0, "p1": 1.5, "variational": 2.0}
# Coarser meshes say too little about the rate for a warning.
_WARN_FROM = 2000

# A level's peak, in bytes for each cell, by dimension. docs/performance.md gives the measurements.
_PER_CELL = {2: 3100, 3: 3000}
_PER_CELL_FOR_CONTROL_ERROR = {2: 1900, 3: 2400}
_PER_CELL_ON_ROOT = {2: 420, 3: 230}


def forecast_ndof(solution: Solution, error: float, tolerance: float) -> float:
    """The Ndof at which an error of this size has fallen to the tolerance, at the scheme's rate."""
    if error <= tolerance:
        return solution.ndof
    exponent = solution.mesh.geometric_dimension / MEASURED_ORDERS[solution.scheme]
    return solution.ndof * min(error / tolerance, 1e50) ** exponent if tolerance else math.inf


class MemoryWatch:
    """Its methods are collective."""

    def __init__(self, options: Options, comm: MPI.Comm) -> None:
        self._options, self._comm = options, comm
        self._at_start = room(comm)
        self._warned = False

    def warn_of(self, solution: Solution, ndof: float) -> None:
        """Once, if the tolerance needs this many Ndof, no limit comes first, and they cannot fit."""
        reached = min(ndof, self._options.dof_limit)
        if self._warned or solution.ndof < _WARN_FROM or not math.isfinite(reached):
            return
        if shortage := self._shortage(solution, solution.cells * reached / solution.ndof):
            self._warned = True
            if self._comm.rank == 0:
                warn(
                    "memory",
                    f"the tolerance is forecast to need {ndof:.1e} Ndof, which will not fit in memory: {shortage}. "
                    "The run will stop before that. Loosen the tolerance, or use more nodes.",
                )

    def require_room(self, solution: Solution, cells: float) -> None:
        """For a level of this many cells, after the one of `solution`."""
        if shortage := self._shortage(solution, cells):
            advice = (
                "Use --solver iterative, or more nodes"
                if self._options.solver == "direct"
                else "Use more nodes"
            )
            raise OutOfMemoryError(
                f"the next level, of {cells:,.0f} cells, will not fit in memory: {shortage}. {advice}"
            )

    def _shortage(self, solution: Solution, cells: float) -> str | None:
        dim = solution.mesh.geometric_dimension
        for start, now in zip(self._at_start, room(self._comm), strict=True):
            # What the levels so far took is used again, but not what a caller holds on to.
            free = now.free + min(
                max(now.used - start.used, 0), self._need(now, dim, solution.cells)
            )
            if (need := self._need(now, dim, cells)) > free:
                shortage = (
                    f"about {need / 1e9:,.2g} GB are needed, and {free / 1e9:,.2g} GB are free"
                )
                break
        else:
            shortage = None
        return next(filter(None, self._comm.allgather(shortage)), None)

    def _need(self, place: Room, dim: int, cells: float) -> float:
        whole = bytes_needed(dim, cells, self._options.solver, self._options.aims_at_control)
        on_root = cells * _PER_CELL_ON_ROOT[dim]
        return (whole - on_root) * place.ranks / self._comm.size + on_root * place.has_root


def bytes_needed(dim: int, cells: float, solver: str, control_error: bool) -> float:
    """A level's peak on one rank."""
    per_cell = _PER_CELL[dim] + control_error * _PER_CELL_FOR_CONTROL_ERROR[dim]
    return cells * per_cell + (solver == "direct") * _factors(dim, cells)


def _factors(dim: int, cells: float) -> float:
    """The bytes of MUMPS's Cholesky factors, under nested dissection."""
    return 15 * cells * math.log2(cells + 1) if dim == 2 else 15 * cells ** (4 / 3)
