"""How large a run will grow, and whether the machine can hold it."""

import math

from mpi4py import MPI

from ..common.errors import OutOfMemoryError
from ..common.memory import Room, room
from ..common.warning import warn
from ..geometry.lattice import children_after
from ..inputs.options import Options
from ..inputs.schemes import SCHEMES
from ..meshes.origins import origin
from ..model.timeline import Timeline
from ..solvers.solution import Solution, model_of, slices_of
from .subdividing import final_subdivisions

# Below this Ndof, a mesh says too little about the rate for a warning.
_WARN_FROM = 2000
# A larger ratio of an error to its tolerance would overflow in the forecast.
_LARGEST_RATIO = 1e50

# A level's peak, in bytes for each cell, by dimension. docs/performance.md gives the measurements.
_PER_CELL = {2: 3800, 3: 3500}
_PER_CELL_FOR_CONTROL_ERROR = {2: 1400, 3: 2100}
_PER_CELL_ON_ROOT = {2: 420, 3: 230}
# Part of the peak is the level before. A subdivided level needs this much less if that one is tiny,
# and it never counts as less than this share of the new one.
_PER_CELL_FOR_LEVEL_BEFORE = {2: 1750, 3: 1500}
_LEAST_SHARE_BEFORE = 0.2
# Each case after the first needs this share of what the first does.
_FOR_FURTHER_CASE = 0.4
# In time, a cell needs so many bytes for each stage, and for each instant that has its own data.
_PER_STAGE = {2: 60, 3: 30}
_PER_STAGE_OF_FREE_CONTROL = {2: 450, 3: 300}
_PER_INSTANT = 200
# Under nested dissection, MUMPS's factors for n cells take this many bytes times n log₂ n in 2D,
# and times n^(4/3) in 3D.
_OF_FACTORS = 15


def forecast_ndof(solution: Solution, error: float, tolerance: float) -> float:
    """The Ndof at which an error of this size has fallen to the tolerance, at the scheme's rate."""
    if error <= tolerance:
        return solution.ndof
    if not tolerance:
        return math.inf
    exponent = solution.mesh.geometric_dimension / SCHEMES[solution.scheme].measured_order
    return solution.ndof * min(error / tolerance, _LARGEST_RATIO) ** exponent


class MemoryWatch:
    """Compares what a run will need with the memory that is free. Its methods are collective."""

    def __init__(self, options: Options, comm: MPI.Comm) -> None:
        self._options = options
        self._comm = comm
        self._at_start = room(comm)
        self._has_warned = False

    def warn_of(self, solution: Solution, ndof: float) -> None:
        """Warn once if a tolerance needs this Ndof, no limit comes first, and it cannot fit."""
        reached = min(ndof, self._options.dof_limit)
        if self._has_warned or solution.ndof < _WARN_FROM or not math.isfinite(reached):
            return
        cells = solution.cells * reached / solution.ndof
        dim = solution.mesh.geometric_dimension
        child_count = children_after(dim, final_subdivisions(self._options, dim, cells))
        if solution.problem.contacts:  # Such a mesh is never subdivided.
            child_count = 1
        shortage = self._shortage(solution, cells, child_count)
        self._has_warned = shortage is not None
        if shortage and self._comm.rank == 0:
            warn(
                "memory",
                f"the tolerance is forecast to need {ndof:.1e} Ndof, which will not fit in memory: "
                f"{shortage}. The run will stop before that. Loosen the tolerance, or use more "
                "nodes.",
            )

    def require_room(self, solution: Solution, cells: float, child_count: int = 1) -> None:
        """Stop the run unless a level of this many cells fits after the one of `solution`.

        `child_count` of them make one graded cell.
        """
        shortage = self._shortage(solution, cells, child_count)
        if shortage is None:
            return
        advice = "Use more nodes"
        if self._options.solver == "direct":
            advice = "Use --solver iterative, or more nodes"
        raise OutOfMemoryError(
            f"the next level, of {cells:,.0f} cells, will not fit in memory: {shortage}. {advice}"
        )

    def require_room_in_time(self, timeline: Timeline) -> None:
        """Stop the run unless a solve on these steps fits."""
        spaces = timeline.spaces
        whole = _bytes_in_time(timeline, spaces.total_cells, self._options.solver)
        shortages = []
        for start, now in zip(self._at_start, room(self._comm), strict=True):
            need = whole * now.ranks / self._comm.size
            free = now.free + max(now.used - start.used, 0)
            if need > free:
                shortages.append(_in_words(need, free))
        shortage = next(iter(self._comm.allreduce(shortages)), None)
        if shortage:
            raise OutOfMemoryError(
                f"{len(timeline.steps):,} time steps on {spaces.total_cells:,} cells will not fit "
                f"in memory: {shortage}. Use fewer time.steps, or more nodes"
            )

    def _shortage(self, solution: Solution, cells: float, child_count: int) -> str | None:
        """What some rank would lack for this many cells, in words, or None."""
        for_level_before = _PER_CELL_FOR_LEVEL_BEFORE[solution.mesh.geometric_dimension]
        shortages = []
        for start, now in zip(self._at_start, room(self._comm), strict=True):
            # What the levels so far took is used again, but not what a caller holds on to.
            taken = max(now.used - start.used, 0)
            needed_now = self._need(
                now, solution, solution.cells, origin(solution.mesh).child_count
            )
            free = now.free + min(taken, needed_now)
            need = self._need(now, solution, cells, child_count)
            if child_count > 1:
                share_before = min(max(solution.cells / cells, _LEAST_SHARE_BEFORE), 1)
                own_cells = cells * now.ranks / self._comm.size
                need -= own_cells * for_level_before * (1 - share_before)
            if need > free:
                shortages.append(_in_words(need, free))
        return next(iter(self._comm.allreduce(shortages)), None)

    def _need(self, place: Room, solution: Solution, cells: float, child_count: int) -> float:
        """The bytes that the ranks which share a room need together."""
        dim = solution.mesh.geometric_dimension
        whole = bytes_needed(dim, cells, self._options.solver, self._options.aims_at_control)
        whole *= 1 + _FOR_FURTHER_CASE * (len(slices_of(solution)) - 1)
        timeline = model_of(solution).timeline
        if timeline is not None:
            whole = _bytes_in_time(timeline, cells, self._options.solver)
        on_root = cells * _PER_CELL_ON_ROOT[dim]
        shared = (whole - on_root) * place.ranks / self._comm.size
        return shared + on_root / child_count if place.has_root else shared


def bytes_needed(dim: int, cells: float, solver: str, control_error: bool) -> float:
    """A level's peak on one rank."""
    need = cells * _PER_CELL[dim]
    if control_error:
        need += cells * _PER_CELL_FOR_CONTROL_ERROR[dim]
    if solver == "direct":
        need += _of_factors(dim, cells)
    return need


def _of_factors(dim: int, cells: float) -> float:
    return _OF_FACTORS * (cells * math.log2(cells + 1) if dim == 2 else cells ** (4 / 3))


def _bytes_in_time(timeline: Timeline, cells: float, solver: str) -> float:
    """The peak of a level with these steps. Each length of a step has its own factors."""
    dim = timeline.spaces.dim
    rates = timeline.steps.rates
    per_stage = _PER_STAGE_OF_FREE_CONTROL if timeline.problem.has_free_control else _PER_STAGE
    need = bytes_needed(dim, cells, solver, control_error=False)
    need += cells * (per_stage[dim] * len(rates) + _PER_INSTANT * len(timeline.distinct))
    return need + (solver == "direct") * (len(set(rates)) - 1) * _of_factors(dim, cells)


def _in_words(need: float, free: float) -> str:
    return f"about {need / 1e9:,.2g} GB are needed, and {free / 1e9:,.2g} GB are free"
