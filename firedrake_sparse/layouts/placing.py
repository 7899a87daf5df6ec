"""The places of catalogue shapes: add one, move all, and try each elsewhere."""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.optimize import LinearConstraint, minimize

from ..common.progress import reword
from ..discretisation.spaces import function
from ..geometry.arrays import find_rows
from ..inputs.layout import Order
from ..inputs.load_cases import most_for_a_case
from ..model.model import Model
from .catalogue import drawn_at, primitive_at
from .judges import Terms, Trial
from .jury import Jury
from .proposals import Proposal, Search, does_as_well
from .room import Room
from .sampling import Located, Locator, points_of
from .site import Site
from .trials import Trials

# A new shape is tried at so many places, which lie this share of the site's width apart.
_TRIED = 6
_SPREAD = 0.15
# Moves are measured in this share of the site's width, which is about the first step.
_STRIDE = 0.2
# Moving, and trying shapes elsewhere, go on while the misfit falls by this share.
_GAIN = 2e-3
_MOST_ROUNDS = 6
_MOST_EXCHANGES = 2
_SLSQP = {"maxiter": 40, "ftol": 1e-4}
# The share of a simplex that shapes could cover is taken at so many points.
_SAMPLES = 32
# A wall is thin below this share of its bore's diameter.
_THIN_WALL = 0.25


@dataclass(frozen=True)
class _Placed:
    centres: np.ndarray
    trial: Trial


class Placing(Search):
    prefix = "actuator"

    def __init__(self, model: Model, site: Site, order: Order) -> None:
        self._model = model
        self._site = site
        self._order = order
        self._room = Room(site, order)
        self._width = math.sqrt(site.ground.area)
        self._locator = Locator(site, model.spaces.mesh)
        footprint = order.footprint
        self._points = points_of(footprint, min(self._locator.cell_size / 2, footprint.width / 4))
        self._count = order.count
        if order.least_spending and model.problem.budget:
            affordable = model.problem.budget / order.least_spending
            self._count = min(order.count, math.floor(affordable + 1e-9))

    def proposals(self, trials: Trials) -> list[Proposal]:
        by_count = self._by_squares(trials)
        if trials.goal is not trials.squares:
            by_count = self._by_goal(trials, by_count)
        return [self._proposal(each.centres) for each in by_count]

    def on_finer(self, model: Model) -> "Placing":
        """The same search on a refinement of its mesh."""
        finer = copy(self)
        finer._model = model
        finer._locator = Locator(self._site, model.spaces.mesh)
        return finer

    def again(self, proposal: Proposal) -> Proposal:
        """A proposal from another mesh, with its loads on this one."""
        return self._proposal(proposal.centres)

    def polished(self, trials: Trials, proposal: Proposal) -> Proposal:
        """A proposal with its shapes moved to the nearest optimum on this mesh."""
        return self._proposal(self._moved(trials, trials.goal, proposal.centres).centres)

    def plainest(self) -> Proposal:
        """All the shapes' power, spread over the places where they may lie."""
        _, located = self._candidates
        terms = self._terms(1)
        terms = Terms(self._count * terms.lower, self._count * terms.upper, terms.sizes)
        return Proposal([], [], located.means.mean(axis=0)[None], terms)

    def thin_wall(self, centres: np.ndarray) -> float | None:
        """The thinnest wall beside bores at these centres, if it is thin and was not asked for."""
        footprint = self._order.footprint
        if not footprint.length or not len(centres):
            return None
        wall = float(self._room.walls_left(centres.round(self._room.digits)).min())
        enough = min([_THIN_WALL * footprint.width, *self._order.clearance.values()])
        return wall if wall < enough else None

    def free_bounds(self) -> dict[str, object] | None:
        order = self._order
        budget = most_for_a_case(self._model.problem) or math.inf
        lower = max(min(order.lower, 0), -budget)
        upper = min(max(order.upper, 0), budget)
        if math.isinf(upper - lower) or upper == lower:
            return None
        densities = self._coverable() / order.footprint.size
        space = self._model.spaces.constant
        return {
            "lower": function(space, lower * densities) if lower else 0,
            "upper": function(space, upper * densities) if upper else 0,
            "budget": min(budget, self._count * max(upper, -lower)),
        }

    def _by_squares(self, trials: Trials) -> list[_Placed]:
        """For each number of shapes that fits, those with the least squared misfit."""
        found: list[_Placed] = []
        centres = np.empty((0, 2))
        while len(centres) < self._count:
            reword(f"placing actuator {len(centres) + 1}")
            more = self._with_one_more(trials, trials.squares, centres)
            more = more or self._packed(trials, len(centres) + 1)
            if more is None:
                break
            found.append(more)
            centres = more.centres
        reword("trying each actuator elsewhere")
        found[-1] = self._exchanged(trials, found[-1])
        load = found[-1].trial.totals @ self._located(found[-1].centres).means
        blur = trials.squares.size_of(trials.mesh_error(load))
        # What that has found may do as well without its weakest shapes.
        for count in range(len(found) - 1, 0, -1):
            weakest = np.abs(found[count].trial.totals).max(axis=0).argmin()
            fewer = self._moved(trials, trials.squares, np.delete(found[count].centres, weakest, 0))
            found[count - 1] = _better(found[count - 1], fewer)
            if not does_as_well(found[count - 1].trial.norm, found[-1].trial.norm, blur):
                break
        return found

    def _by_goal(self, trials: Trials, by_squares: list[_Placed]) -> list[_Placed]:
        """The same for an objective with kinks, from those or from one shape fewer."""
        reword("moving the actuators for the problem's own objective")
        found: list[_Placed] = []
        for start in by_squares:
            best = self._moved(trials, trials.goal, start.centres)
            more = self._with_one_more(trials, trials.goal, found[-1].centres) if found else None
            found.append(_better(best, more or best))
        return found

    def _exchanged(self, trials: Trials, placed: _Placed) -> _Placed:
        """Take each shape out in turn and put it back elsewhere, while that helps."""
        for _ in range(_MOST_EXCHANGES):
            before = placed.trial.norm
            for index in range(len(placed.centres)):
                others = np.delete(placed.centres, index, axis=0)
                other = self._with_one_more(trials, trials.squares, others, placed.centres[index])
                if other is not None and other.trial.norm < (1 - _GAIN) * placed.trial.norm:
                    # It takes the old one's turn, so that each of the others has its own.
                    centres = np.insert(other.centres[:-1], index, other.centres[-1], axis=0)
                    placed = self._tried(trials, trials.squares, centres)
            if placed.trial.norm == before:
                break
        return placed

    def _with_one_more(
        self, trials: Trials, judge: Jury, centres: np.ndarray, away_from: np.ndarray | None = None
    ) -> _Placed | None:
        """Add a shape where the adjoint promises most, and move all. None if it does not fit."""
        responses = trials.no_responses
        present = judge.idle
        if len(centres):
            responses = trials.responses(self._located(centres).means.toarray())
            present = judge.best(responses, self._terms(len(centres)))
        places = self._promising(trials.adjoint(present), centres, away_from)
        if not len(places):
            return None
        terms = self._terms(len(centres) + 1)
        added = trials.responses(self._located(places).means.toarray())
        norms = [judge.best(np.vstack([responses, [each]]), terms).norm for each in added]
        return self._moved(trials, judge, np.vstack([centres, places[np.argmin(norms)]]))

    def _packed(self, trials: Trials, count: int) -> _Placed | None:
        """Start again from shapes that are packed in rows, if those so far leave no room."""
        places, _ = self._candidates
        places = places[np.lexsort(places.round(self._room.digits).T)]
        centres = places[:0]
        while len(centres) < count:
            places = places[self._room.are_clear(places, centres)]
            if not len(places):
                return None
            centres = np.vstack([centres, places[0]])
        return self._moved(trials, trials.squares, centres)

    def _promising(
        self, adjoint: np.ndarray, centres: np.ndarray, away_from: np.ndarray | None
    ) -> np.ndarray:
        """A few free places, well apart, where a shape's first watt would help most."""
        places, located = self._candidates
        slopes = located.means @ adjoint.T
        if self._order.lower < 0:
            slopes = -np.abs(slopes) if self._order.upper > 0 else -slopes
        # A case that it would not help leaves it off.
        slopes = slopes.clip(max=0).sum(axis=1) + slopes.min(axis=1).clip(0)
        spread = max(_SPREAD * self._width, self._order.footprint.width)
        is_open = self._room.are_clear(places, centres)
        if away_from is not None:
            is_open &= np.linalg.norm(places - away_from, axis=1) > spread
        chosen: list[np.ndarray] = []
        while is_open.any() and len(chosen) < _TRIED:
            chosen.append(places[is_open][slopes[is_open].argmin()])
            is_open &= np.linalg.norm(places - chosen[-1], axis=1) > spread
        return np.array(chosen)

    def _moved(self, trials: Trials, judge: Jury, centres: np.ndarray) -> _Placed:
        """Move the shapes to a local optimum. Each round keeps them in convex neighbourhoods."""
        placed = self._tried(trials, judge, centres)
        for _ in range(_MOST_ROUNDS):
            before = placed.trial.norm
            placed = self._moved_once(trials, judge, placed)
            if placed.trial.norm >= (1 - _GAIN) * before:
                break
        return placed

    def _moved_once(self, trials: Trials, judge: Jury, start: _Placed) -> _Placed:
        """The totals are the best at each place, so the derivative needs none of theirs."""
        stride = _STRIDE * self._width
        best = start

        def logarithm(moves: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            centres = start.centres + stride * moves.reshape(-1, 2)
            located = self._located(centres)
            responses = trials.responses(located.means.toarray())
            trial = judge.best(responses, self._terms(len(centres)))
            if self._room.allows(centres):
                best = _better(best, _Placed(centres, trial))
            gradients = [located.mean_gradients(each) for each in trials.adjoint(trial)]
            slopes = (trial.totals[..., None] * gradients).sum(axis=0)
            return math.log(trial.norm / start.trial.norm), stride * slopes.ravel() / trial.norm

        if start.trial.norm:
            rows, limits = self._room.constraints(start.centres)
            walls = LinearConstraint(rows, ub=limits / stride)
            still = np.zeros(start.centres.size)
            minimize(logarithm, still, jac=True, method="SLSQP", constraints=walls, options=_SLSQP)
        return best

    def _tried(self, trials: Trials, judge: Jury, centres: np.ndarray) -> _Placed:
        responses = trials.responses(self._located(centres).means.toarray())
        return _Placed(centres, judge.best(responses, self._terms(len(centres))))

    def _proposal(self, centres: np.ndarray) -> Proposal:
        # Adding zero turns −0 into 0.
        rounded = centres.round(self._room.digits) + 0.0
        order = np.lexsort(rounded.T[::-1])
        footprint = self._order.footprint
        return Proposal(
            primitives=[primitive_at(centre, footprint, self._site) for centre in rounded[order]],
            drawn=[drawn_at(centre, footprint) for centre in rounded[order]],
            loads=self._located(rounded[order]).means.toarray(),
            terms=self._terms(len(centres)),
            centres=centres[order],
        )

    def _terms(self, count: int) -> Terms:
        order = self._order
        return Terms(*np.outer([order.lower, order.upper, order.footprint.size], np.ones(count)))

    def _located(self, centres: np.ndarray, points: np.ndarray | None = None) -> Located:
        points = self._points if points is None else points
        shifts = np.pad(centres, [(0, 0), (0, points.shape[1] - 2)])
        return self._locator.locate(shifts[:, None] + points)

    @cached_property
    def _candidates(self) -> tuple[np.ndarray, Located]:
        """The places where a new shape may start. A few points of each are enough to rank them."""
        footprint = self._order.footprint
        places = self._room.candidates()
        return places, self._located(places, points_of(footprint, footprint.width / 2))

    def _coverable(self) -> np.ndarray:
        """By cell: the share of it, or of its facet on the site, that some shape could cover."""
        corners = self._locator.corners
        weights = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), _SAMPLES)
        points = weights @ corners
        area = self._room.covered()
        shapely.prepare(area)
        is_covered = shapely.contains_xy(area, points[..., 0], points[..., 1])
        if self._order.footprint.length:
            is_covered &= (points[..., 2] >= 0) & (points[..., 2] <= self._order.footprint.length)
        patch = self._model.patch
        rows = find_rows(np.sort(self._locator.nodes, 1), np.sort(patch.corner_nodes.T, 1))
        return patch.by_cell(np.append(is_covered.mean(axis=1), 0.0)[rows])


def _better(first: _Placed, second: _Placed) -> _Placed:
    return second if second.trial.norm < first.trial.norm else first
