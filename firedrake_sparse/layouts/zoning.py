"""Zones: cut a smooth free control at thresholds, and fit one density to each band."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from ..common.errors import InputError, SolverError
from ..common.progress import reword
from ..discretisation.gradients import interpolation_error
from ..inputs.load_cases import most_for_a_case
from ..inputs.values import as_number
from ..model.model import Model
from ..schemes.shared import strongest
from ..storage.drawing import DrawnShape
from .catalogue import outline_of
from .contours import Pixels
from .free import FreeControls
from .judges import Terms
from .jury import Jury
from .proposals import Proposal, Search
from .sampling import Locator
from .site import Site, rings_of
from .trials import Slice, Trials

# The free controls have these α, as shares of that at which an even control would be halved.
SMOOTHINGS = 10.0 ** -np.arange(1, 8)
# Thresholds are chosen among so many that part the area evenly, and so many that part the range.
_BY_AREA = 32
_BY_VALUE = 24
# A threshold is moved by so many of those, while that helps.
_STEPS = (1, -1, 2, -2, 4, -4)
_GAIN = 1e-4


@dataclass(frozen=True, eq=False)
class _Ladder:
    """An image's `thresholds`, from the highest down.

    For each, `areas` has the area above it, and `responses` the state for a density of 1 there.
    """

    image: np.ndarray
    thresholds: np.ndarray
    areas: np.ndarray
    responses: np.ndarray


# A zone's lower edge: which ladder, and which of its thresholds.
_Cut = tuple[int, int]


class Zoning(Search):
    prefix = "zone"

    def __init__(self, model: Model, site: Site, count: int, free: FreeControls) -> None:
        problem = model.problem
        self._problem = problem
        self._site = site
        self._count = count
        self._free = free
        self._lower = -math.inf
        self._upper = math.inf
        if problem.lower is not None:
            self._lower = as_number(problem.lower, "lower", problem.scope)
        if problem.upper is not None:
            self._upper = as_number(problem.upper, "upper", problem.scope)
        self._pixels = Pixels(site.ground)
        self._at_pixels = (
            Locator(site, model.spaces.mesh).locate(self._pixels.places[:, None]).means
        )

    def proposals(self, trials: Trials) -> list[Proposal]:
        best: dict[int, tuple[float, Proposal]] = {}
        for image in self._free_images(trials):
            reword("searching the zones' thresholds")
            for proposal in self._proposals_from(trials, image):
                norm = trials.goal.best(trials.responses(proposal.loads), proposal.terms).norm
                count = len(proposal.drawn)
                if count not in best or norm < best[count][0]:
                    best[count] = (norm, proposal)
        if not best:
            raise InputError(
                "layout.zones: no zone was found that is wide enough to make, "
                "and whose least density keeps within the budget."
            )
        return [best[count][1] for count in sorted(best)]

    def plainest(self) -> Proposal:
        terms = self._terms(np.array([self._site.ground.area]))
        return Proposal([], [], self._at_pixels.mean(axis=0)[None], terms)

    def free_bounds(self) -> dict[str, object] | None:
        return None if math.isinf(self._upper - self._lower) else self._bounds

    @property
    def _bounds(self) -> dict[str, Any]:
        """Between the zones the density is 0, whatever its bounds."""
        budget = most_for_a_case(self._problem)
        return {"lower": min(self._lower, 0), "upper": max(self._upper, 0), "budget": budget}

    def _proposals_from(self, trials: Trials, image: np.ndarray) -> Iterator[Proposal]:
        ladders = list(self._ladders(trials, image))
        for cuts in self._cuts_by_count(trials, ladders):
            levels = [(ladders[side].image, ladders[side].thresholds[i]) for side, i in cuts]
            proposal = self._proposal(self._pixels.zones(levels))
            if proposal is not None and self._affords(trials, proposal.terms):
                yield proposal

    def _free_images(self, trials: Trials) -> Iterator[np.ndarray]:
        """Free controls, ever less smooth, as they would be without their bounds."""
        area = self._site.ground.area
        (evens,) = trials.responses(self._at_pixels.mean(axis=0)[None] * area)
        paths = list(map(self._images_of, trials.slices, evens))
        images = [next(path) for path in paths]
        while True:
            yield self._pixels.smoothed(self._strongest(np.array(images)))
            later = [next(path, None) for path in paths]
            if all(image is None for image in later):
                return
            images = [old if new is None else new for old, new in zip(images, later, strict=True)]

    def _strongest(self, images: np.ndarray) -> np.ndarray:
        """At each pixel, the case that asks for most of what the bounds allow."""
        if self._lower >= 0:
            return images.max(axis=0)
        return images.min(axis=0) if self._upper <= 0 else strongest(images)

    def _images_of(self, own: Slice, even: np.ndarray) -> Iterator[np.ndarray]:
        """Those of one slice, whose response to a density of 1 is `even`.

        Limits make a free control slow. They are left out if following the target keeps them.
        """
        halving = even @ own.squares.mass @ even / self._site.ground.area
        alphas = np.unique(own.squares.alpha + halving * SMOOTHINGS)[::-1]
        limits = own.aimed.limits
        if self._problem.has_misfit:
            unlimited = list(self._free_controls(own, alphas, limits={}))
            yield from (image for image, _ in unlimited)
            if not limits or limits.are_met(unlimited[-1][1]):
                return
        for image, state in self._free_controls(own, alphas):
            yield image
            # No smaller α would keep them.
            if not limits.are_met(state):
                return

    def _free_controls(
        self, own: Slice, alphas: np.ndarray, **keys: Any
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The image and the state for each α, with some of the problem's `keys` replaced."""
        beta = None if self._problem.budget else own.squares.beta
        free = self._free.of(own.aimed)
        solution = None
        for alpha in alphas:
            reword(f"solving for a free control with alpha = {alpha:.2g}")
            try:
                solution = free.optimum(solution, alpha=alpha, beta=beta, **self._bounds, **keys)
            except SolverError:
                # The smoother ones are enough to start from.
                if solution is None:
                    raise
                return
            image = self._at_pixels @ solution.adjoint.dat.data_ro / -alpha
            yield image, solution.state.dat.data_ro
            # A smaller α would only fit the mesh's error, and in many more Newton steps.
            error = interpolation_error(own.aimed.spaces, solution.state)
            if 2 * solution.cost_misfit <= own.squares.size_of(error) ** 2:
                return

    def _ladders(self, trials: Trials, image: np.ndarray) -> Iterator[_Ladder]:
        """One for zones that add and one for those that take away, as the bounds allow."""
        reaches = {1: self._upper, -1: -self._lower}
        signs = [sign for sign, reach in reaches.items() if reach > 0] or [1]
        for sign in signs:
            values = self._pixels.on_ground(sign * image)
            own = values[values > 0] if len(signs) == 2 else values
            if not len(own):
                continue
            acting = own.clip(0, reaches[sign])
            by_area = np.quantile(own, np.linspace(0, 1, _BY_AREA, endpoint=False))
            by_value = np.linspace(acting.min(), acting.max(), _BY_VALUE)
            # The lowest takes in all, even where the image goes on beyond the ground.
            lowest = 0.0 if len(signs) == 2 else -np.abs(image).max() * 2 - np.finfo(float).tiny
            thresholds = np.concatenate([[lowest], by_area[1:], by_value[by_value > own.min()]])
            counts, distinct = np.unique((values > thresholds[:, None]).sum(1), return_index=True)
            thresholds = thresholds[distinct[counts > 0]]
            shares = (values > thresholds[:, None]) * (self._site.ground.area / len(values))
            responses = trials.responses(shares @ self._at_pixels)
            yield _Ladder(sign * image, thresholds, shares.sum(axis=1), responses)

    def _cuts_by_count(self, trials: Trials, ladders: list[_Ladder]) -> Iterator[list[_Cut]]:
        """Add the best threshold, and then move each while that helps."""
        options = {(side, i) for side, each in enumerate(ladders) for i in range(len(each.areas))}
        cuts: list[_Cut] = []
        while len(cuts) < min(self._count, len(options)):
            more = [sorted([*cuts, cut]) for cut in sorted(options - set(cuts))]
            cuts = min(more, key=lambda each: self._norm(trials, trials.squares, ladders, each))
            for judge in dict.fromkeys([trials.squares, trials.goal]):
                cuts = self._descended(trials, judge, ladders, cuts, options)
            yield cuts

    def _descended(
        self,
        trials: Trials,
        judge: Jury,
        ladders: list[_Ladder],
        cuts: list[_Cut],
        options: set[_Cut],
    ) -> list[_Cut]:
        norm = self._norm(trials, judge, ladders, cuts)
        while True:
            for others in _neighbours(cuts, options):
                other_norm = self._norm(trials, judge, ladders, others)
                if other_norm < (1 - _GAIN) * norm:
                    cuts = others
                    norm = other_norm
                    break
            else:
                return cuts

    def _norm(self, trials: Trials, judge: Jury, ladders: list[_Ladder], cuts: list[_Cut]) -> float:
        """The misfit with the bands between these cuts as they are, specks and all."""
        areas = []
        responses = []
        for side, ladder in enumerate(ladders):
            own = [index for cut_side, index in cuts if cut_side == side]
            areas.append(np.diff(ladder.areas[own], prepend=0))
            responses.append(np.diff(ladder.responses[own], axis=0, prepend=0))
        terms = self._terms(np.concatenate(areas))
        if not self._affords(trials, terms):
            return math.inf
        return judge.best(np.concatenate(responses) / terms.sizes[:, None, None], terms).norm

    def _proposal(self, zones: list[shapely.Geometry]) -> Proposal | None:
        if not zones:
            return None
        site = self._site
        # The domain's edge and a face's cut a zone off by themselves, and a region's does not.
        if self._problem.control_region is not None:
            region = self._pixels.within_curves() if site.is_curved else site.ground
            zones = [zone.intersection(region) for zone in zones]
        on_ground = [zone.intersection(site.ground) for zone in zones]
        masks = np.array([shapely.contains_xy(zone, *self._pixels.places.T) for zone in zones])
        return Proposal(
            primitives=[outline_of(rings_of(zone), self._pixels.narrowest, site) for zone in zones],
            drawn=[DrawnShape(area=zone.area, rings=rings_of(zone)) for zone in on_ground],
            loads=masks / masks.sum(axis=1, keepdims=True) @ self._at_pixels,
            terms=self._terms(shapely.area(on_ground)),
        )

    def _terms(self, areas: np.ndarray) -> Terms:
        return Terms(self._lower * areas, self._upper * areas, areas)

    def _affords(self, trials: Trials, terms: Terms) -> bool:
        return trials.affords(np.clip(0, terms.lower, terms.upper))


def _neighbours(cuts: list[_Cut], options: set[_Cut]) -> Iterator[list[_Cut]]:
    """The cuts with one of them moved."""
    for step in _STEPS:
        for side, index in cuts:
            moved = (side, index + step)
            if moved in options and moved not in cuts:
                yield sorted({*cuts, moved} - {(side, index)})
