"""From a problem with a layout, on a mesh of one rank, to its `Design`."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count, product
from string import ascii_uppercase
from typing import Any

import numpy as np

from ..common.progress import reword
from ..inputs.layout import order_of, zone_count
from ..inputs.problem import Problem
from ..inputs.values import DEFAULT, Tag, as_tags
from ..meshes.origins import Whole, origin
from ..model.model import Model
from ..results.misfits import misfits_of
from ..solvers.state_solver import StateSolver
from ..storage.design import Attempt, Design
from .free import FreeControls, rms_of
from .placing import Placing
from .proposals import Proposal, Search, does_as_well
from .room import Room
from .sampling import Locator
from .site import Site
from .trials import Trial, Trials
from .zoning import Zoning

# The totals of a nonlinear equation are fitted so often, each time at the state of the last.
_REFITS = 3
# The search is repeated if its linearisation was off by more than this share of the misfit.
_WELL_LINEARISED = 0.03


@dataclass(frozen=True)
class _Judged:
    """A proposal with its best `totals`. It was `expected` to have another `norm`, if nonlinear."""

    proposal: Proposal
    totals: np.ndarray
    norm: float
    expected: float
    attempt: Attempt


def require_room(whole: Whole, problem: Problem) -> None:
    """Refuse a layout that has no flat site, or whose shape fits nowhere."""
    site = _site_of(whole, problem)
    assert problem.layout is not None
    if problem.layout.zones is None:
        Room(site, order_of(problem.layout, problem.scope))


def designed(model: Model, should_stop: Callable[[], bool]) -> Design:
    """Search for the layout of the model's problem."""
    problem = model.problem
    assert problem.layout is not None
    record = origin(model.spaces.mesh)
    site = _site_of(record.whole, problem)
    locator = Locator(site, np.argsort(record.vertices))
    free = FreeControls(model, should_stop)
    search: Search
    if problem.layout.zones is None:
        search = Placing(model, site, locator, order_of(problem.layout, problem.scope))
    else:
        search = Zoning(model, site, locator, zone_count(problem.layout, problem.scope), free)
    with closing(StateSolver(model, "direct", should_stop)) as solver:
        trials = Trials(model, solver, should_stop)
        judged, chosen = _searched(search, trials)
        if abs(chosen.expected - chosen.norm) > _WELL_LINEARISED * chosen.norm:
            trials.true_state(chosen.totals @ chosen.proposal.loads)
            judged, chosen = min(
                (judged, chosen), _searched(search, trials), key=lambda found: found[1].norm
            )
    reword("solving for the free control, which bounds the misfit")
    bound = free.bound(search.free_limits(), chosen.attempt.rms)
    attempts = [each.attempt for each in judged]
    if bound is not None:
        # A layout is itself a free control, and one that the mesh's cells may fit less well.
        bound = min(bound, *(each.rms for each in attempts))
    return _design(site, problem, search.prefix, chosen, attempts, bound)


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
    expected = [trials.goal.best(trials.responses(each.loads), each.terms) for each in proposals]
    judged = [_judged(trials, *each) for each in zip(proposals, expected, strict=True)]
    best = min(each.norm for each in judged)
    chosen = next(each for each in judged if does_as_well(each.norm, best, uncontrolled))
    if uncontrolled <= best:
        chosen = replace(chosen, totals=0 * chosen.totals)
    return judged, chosen


def _judged(trials: Trials, proposal: Proposal, expected: Trial) -> _Judged:
    model = trials.model
    trial = expected
    for _ in range(_REFITS if model.state.is_nonlinear else 0):
        trials.true_state(trial.totals @ proposal.loads)
        trial = trials.goal.best(trials.responses(proposal.loads), proposal.terms)
    state = trials.true_state(trial.totals @ proposal.loads)
    attempt = Attempt(
        count=len(trial.totals),
        rms=rms_of(model, model.observations.value(state)),
        worst=max(misfit.worst for misfit in misfits_of(model, state)),
        total=float(np.abs(trial.totals).sum()),
    )
    return _Judged(proposal, trial.totals, trial.norm, expected.norm, attempt)


def _design(
    site: Site,
    problem: Problem,
    prefix: str,
    chosen: _Judged,
    attempts: list[Attempt],
    bound: float | None,
) -> Design:
    """It leaves out the shapes that are off. If all are, one stays that is held at 0."""
    proposal = chosen.proposal
    taken = {name for tags in site.names.tags.values() for _, name in tags} | set(problem.loads)
    names = (name for name in _lettered(prefix) if name not in taken)
    regions: dict[str, Any] = {}
    boundaries, insulated = _insulated_sides(site, problem, taken)
    actuators = {}
    drawn = []
    for index, name in zip(np.flatnonzero(chosen.totals).tolist() or [0], names, strict=False):
        table = proposal.primitives[index].as_table()
        keys: dict[str, Any] = {"boundary" if site.on_faces else "region": name}
        if problem.control_boundary is None:
            regions[name] = table
        else:
            boundaries[name] = {"on": as_tags(problem.control_boundary), "inside": table}
        for key in ("lower", "upper"):
            limit = getattr(proposal.terms, key)[index] if chosen.totals[index] else 0
            if math.isfinite(limit):
                keys[key] = float(limit)
        actuators[name] = keys
        drawn.append(replace(proposal.drawn[index], name=name))
    return Design(regions, boundaries, insulated, actuators, site.drawing(drawn), attempts, bound)


def _lettered(prefix: str) -> Iterator[str]:
    """Names with letters, since the actuators' numbers follow their strengths."""
    for length in count(1):
        for letters in product(ascii_uppercase, repeat=length):
            yield f"{prefix}_{''.join(letters)}"


def _insulated_sides(
    site: Site, problem: Problem, taken: set[str]
) -> tuple[dict[str, Any], list[str]]:
    """The sides of `control_boundary` that have no condition, after any names that they need."""
    boundaries = {}
    insulated = []
    listed: list[Tag] = [tag for tag in problem.boundary if tag != DEFAULT]
    names = (name for name in _lettered("insulated") if name not in taken)
    for tag in [] if problem.control_boundary is None else as_tags(problem.control_boundary):
        own = set(site.parts("boundary", tag, "control_boundary"))
        with_condition = set(site.parts("boundary", listed, "boundary"))
        if own <= with_condition:
            continue
        name = str(tag)
        if own & with_condition:
            name = next(names)
            boundaries[name] = {"on": tag, "outside": list(listed)}
        insulated.append(name)
        listed.append(tag)
    return boundaries, insulated
