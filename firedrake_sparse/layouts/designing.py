"""From a problem with a layout, on a mesh of one rank, to its `Design`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import chain, compress

import firedrake as fd
import numpy as np

from ..common.progress import reword
from ..common.warning import warn
from ..discretisation.spaces import function
from ..inputs.layout import order_of, zone_count
from ..inputs.load_cases import case_weights
from ..inputs.problem import Problem
from ..inputs.units import with_unit
from ..meshes.origins import Whole, origin
from ..meshes.refinement import refine
from ..model.library import Library
from ..model.model import Model, model_for
from ..results.misfits import misfits_of
from ..results.over_cases import rms_over
from ..storage.design import Attempt, Design
from .free import FreeControls, rms_of, rms_over_slices, weighted_slices
from .in_time import ZoningInTime, model_to_search, trials_in_time
from .judges import Trial
from .naming import design_of
from .placing import Placing
from .proposals import Proposal, Search, does_as_well
from .room import Room
from .site import Site
from .trials import Trials, trials_on
from .zoning import Zoning

# The totals of a nonlinear equation are fitted so often, each time at the state of the last.
_REFITS = 2
# The search is repeated if its linearisation was off by more than this share of the misfit.
_WELL_LINEARISED = 0.03
# The bound is found to the mesh's error, and to this share of the misfit with no control.
_OF_UNCONTROLLED = 1e-3
# But this share of the layout's misfit is always enough.
_OF_REACHED = 0.02
# The chosen shapes are moved again after so many refinements, each of this share of the cells.
_REFINEMENTS = 2
_REFINED = 0.1


@dataclass(frozen=True)
class _Judged:
    """A proposal with its best `totals`. It was `expected` to have another `norm`, if nonlinear."""

    proposal: Proposal
    totals: np.ndarray
    norm: float
    expected: float
    attempt: Attempt
    states: list[np.ndarray]

    @property
    def load(self) -> np.ndarray:
        return self.totals @ self.proposal.loads


@dataclass(frozen=True)
class _Found:
    """A search's proposals. The `chosen` one's state has this mesh `error`, of the norm `blur`."""

    model: Model
    site: Site
    search: Search
    judged: list[_Judged]
    chosen: _Judged
    error: np.ndarray
    blur: float


def require_room(whole: Whole, problem: Problem) -> None:
    """Refuse a layout that has no flat site, or whose shape fits nowhere."""
    site = _site_of(whole, problem)
    assert problem.layout is not None
    if problem.layout.zones is None:
        Room(site, order_of(problem.layout, problem.scope))


def designed(model: Model, should_stop: Callable[[], bool]) -> Design:
    """Search for the layout of the model's problem. Limits count only if they would be passed."""
    problem = model.problem
    if problem.time is not None:
        model = model_to_search(problem, model.spaces.mesh, model.library)
    found = None
    if model.limits and problem.has_misfit:
        unlimited = _model_of(replace(problem, limits={}), model.spaces.mesh, model.library)
        found = _found(unlimited, should_stop)
    if found is None or _excess(model, found.chosen.states) > 0:
        found = _found(model, should_stop)
    chosen = found.chosen
    attempts = [each.attempt for each in found.judged]
    searched = (chosen.attempt.rms, _bound(found, should_stop))
    search = found.search
    if isinstance(search, Placing) and chosen.totals.any():
        chosen = _sharpened(search, found.model, chosen, found.error, should_stop)
    ratings = np.abs(chosen.totals).max(axis=0)
    if isinstance(search, Placing):
        _warn_of_wall(search.thin_wall(chosen.proposal.centres[ratings > 0]), problem)
    return design_of(
        found.site, problem, search.prefix, chosen.proposal, ratings, attempts, searched
    )


def _warn_of_wall(wall: float | None, problem: Problem) -> None:
    if wall is not None:
        thickness = with_unit(f"{wall:.2g}", problem.units.of_length)
        warn(
            "thin_wall",
            f"layout: a bore leaves a wall of only {thickness}. To keep "
            "more, name the faces beside it in layout.clearance.",
        )


def _model_of(problem: Problem, mesh: fd.MeshGeometry, library: Library) -> Model:
    return (model_for if problem.time is None else model_to_search)(problem, mesh, library)


def _trials_on(model: Model, should_stop: Callable[[], bool]) -> AbstractContextManager[Trials]:
    return (trials_on if model.timeline is None else trials_in_time)(model, should_stop)


def _found(model: Model, should_stop: Callable[[], bool]) -> _Found:
    problem = model.problem
    assert problem.layout is not None
    site = _site_of(origin(model.spaces.mesh).whole, problem)
    free = FreeControls(model, should_stop)
    search: Search
    if problem.layout.zones is None:
        search = Placing(model, site, order_of(problem.layout, problem.scope))
    else:
        kind = Zoning if problem.time is None else ZoningInTime
        search = kind(model, site, zone_count(problem.layout, problem.scope), free)
    with _trials_on(model, should_stop) as trials:
        if model.state.is_nonlinear:
            _linearise_at(search.plainest(), trials)
        judged, chosen = _searched(search, trials)
        if abs(chosen.expected - chosen.norm) > _WELL_LINEARISED * chosen.norm:
            trials.true_states(chosen.load)
            judged, chosen = min(
                (judged, chosen), _searched(search, trials), key=lambda found: found[1].norm
            )
        error = trials.mesh_error(chosen.load)
        blur = min(trials.squares.size_of(error), _OF_UNCONTROLLED * trials.squares.idle.norm)
    return _Found(model, site, search, judged, chosen, error, blur)


def _linearise_at(proposal: Proposal, trials: Trials) -> None:
    """With no control a part may be so cold that it hardly radiates, which would mislead."""
    if trials.affords(np.clip(0, proposal.terms.lower, proposal.terms.upper)):
        _judged(trials, proposal)


def _bound(found: _Found, should_stop: Callable[[], bool]) -> float | None:
    """The root mean square misfit that no layout gets below, if that is known."""
    reached = found.chosen.attempt.rms
    if reached is None or found.model.timeline is not None:
        return None
    reword("solving for the free control, which bounds the misfit")
    tolerance = max(rms_of(found.model, found.blur**2 / 2), _OF_REACHED * reached)
    bounds = found.search.free_bounds()
    by_slice = []
    for own in found.model.slices:
        by_slice.append(FreeControls(own, should_stop).bound(bounds, tolerance))
        if by_slice[-1] is None:
            return None
    bound = rms_over(np.array(by_slice), case_weights(found.model.problem))
    # A layout is itself a free control, and one that the mesh's cells may fit less well.
    return min(bound, *(each.attempt.rms or 0.0 for each in found.judged))


def _sharpened(
    search: Placing,
    model: Model,
    chosen: _Judged,
    error: np.ndarray,
    should_stop: Callable[[], bool],
) -> _Judged:
    """Move the shapes once more, on meshes that are refined where their state's `error` is."""
    reword("moving the actuators on a finer mesh")
    for _ in range(_REFINEMENTS):
        spaces = model.spaces
        by_cell = error.max(axis=0)[spaces.corner_nodes].mean(axis=0) * spaces.volumes ** (
            1 / spaces.dim
        )
        marks = function(spaces.constant, by_cell > np.quantile(by_cell, 1 - _REFINED))
        model = _model_of(model.problem, refine(spaces.mesh, marks), model.library)
        search = search.on_finer(model)
        with _trials_on(model, should_stop) as trials:
            chosen = _judged(trials, search.again(chosen.proposal))
            chosen = _judged(trials, search.polished(trials, chosen.proposal))
            error = trials.mesh_error(chosen.load)
    return chosen


def _site_of(whole: Whole, problem: Problem) -> Site:
    assert problem.layout is not None
    drilled = None
    if problem.layout.zones is None:
        drilled = order_of(problem.layout, problem.scope).footprint.face
    return Site(whole, problem, "layout", drilled)


def _searched(search: Search, trials: Trials) -> tuple[list[_Judged], _Judged]:
    """All proposals, and that with the fewest actuators among those that do as well as the best."""
    proposals = search.proposals(trials)
    uncontrolled = trials.goal.idle.norm
    expected = [_best(trials, each).norm for each in proposals]
    judged = [
        replace(_judged(trials, proposal), expected=norm)
        for proposal, norm in zip(proposals, expected, strict=True)
    ]
    best = min(judged, key=lambda each: each.norm)
    blur = trials.goal.size_of(trials.mesh_error(best.load))
    chosen = next(each for each in judged if does_as_well(each.norm, best.norm, blur))
    if uncontrolled <= best.norm:
        chosen = replace(chosen, totals=0 * chosen.totals)
    return judged, chosen


def _best(trials: Trials, proposal: Proposal) -> Trial:
    return trials.goal.best(trials.responses(proposal.loads), proposal.terms)


def _judged(trials: Trials, proposal: Proposal) -> _Judged:
    model = trials.model
    trial = _best(trials, proposal)
    for _ in range(_REFITS if model.state.is_nonlinear else 0):
        trials.true_states(trial.totals @ proposal.loads)
        trial = _best(trials, proposal)
    states = trials.true_states(trial.totals @ proposal.loads)
    values = [state.dat.data_ro.copy() for state in states]
    models, weights = weighted_slices(model)
    misfits = chain.from_iterable(compress(map(misfits_of, models, states), weights))
    is_met = all(own.limits.are_met(each) for own, each in zip(models, values, strict=True))
    attempt = Attempt(
        count=len(proposal.loads),
        rms=rms_over_slices(model, states) if model.problem.has_misfit else None,
        worst=max((misfit.worst for misfit in misfits), default=None),
        total=trials.sharing.spending(trial.totals),
        excess=None if is_met else _excess(model, values),
    )
    return _Judged(proposal, trial.totals, trial.norm, trial.norm, attempt, values)


def _excess(model: Model, states: list[np.ndarray]) -> float:
    """By how much the slices' states pass any limit."""
    models, _ = weighted_slices(model)
    pairs = zip(models, states, strict=True)
    return max(float(own.limits.excess(state).max()) for own, state in pairs)
