"""How much of a region or a side some data cover. Data that cover too little are refused."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from ..common.errors import InputError
from ..common.parallel import anywhere, on_every_rank, total
from ..common.warning import warn
from ..data.base import Interpolant, Usage
from ..data.sources import Source
from ..geometry.arrays import bounding_box, extent_of
from ..inputs.field import NEAREST

# A share is measured at about so many points, which tells it to a tenth of a percent.
_PROBES = 40_000
# Without `outside`, a place may reach beyond the data's bounding box by this share of its extent.
_BEYOND_BOX = 0.15
# It may reach beyond the nearest of the data by this share.
_BEYOND_DATA = 0.3
# Without `outside`, data must cover this share of the place.
_LEAST_SHARE = 0.25
# With it, a patch of data is meant, but a smaller one than this gets too few samples. Data in
# metres, on a domain in inches, centimetres or millimetres, cover less.
_LEAST_SHARE_WITH_OUTSIDE = 0.002
# Another way to interpolate is preferred if it covers this much more, and then nearly all.
_GAIN = 0.02
_NEARLY_ALL = 0.97
# On a side, it is also preferred if it covers this many times as much.
_GAIN_FACTOR = 1.25
# A fringe around the data is added whenever the place is then covered to this share.
_ALL = 0.999
# Multiples of these irrational numbers fill a cube evenly, once their whole parts are dropped.
_STEPS = np.sqrt([2.0, 3.0, 5.0])


@dataclass(frozen=True)
class Coverage:
    """The `share` of a place that a `source` covers, interpolated as suits that place."""

    source: Source
    share: float


class Footprint:
    """The place where a datum is used. Its methods are collective.

    `corners` has this rank's simplices, in the shape (simplices, corners, dim). `vertices` has each
    of their corners once.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        corners: np.ndarray,
        sizes: np.ndarray,
        vertices: np.ndarray,
        usage: Usage,
    ) -> None:
        self._comm = comm
        self._corners = corners
        self._sizes = sizes
        self._vertices = vertices
        self._usage = usage
        ends = [vertices.min(axis=0), vertices.max(axis=0)] if len(vertices) else []
        # The corners of each rank's bounding box.
        self._ends = np.array([end for own in comm.allgather(ends) for end in own])

    @property
    def is_empty(self) -> bool:
        return not len(self._ends)

    @cached_property
    def _probes(self) -> np.ndarray:
        """Points that lie evenly over the place, whichever ranks have its simplices."""
        dim = self._corners.shape[2]
        low = self._ends.min(axis=0)
        scale = _STEPS[:dim] / extent_of(self._ends)
        # A number from 0 to 1 for each simplex, which varies at random with its place.
        phases = _PROBES * (self._corners.mean(axis=1) - low) @ scale % 1
        expected = _PROBES * self._sizes / total(self._comm, self._sizes)
        counts = np.floor(expected + phases).astype(int)
        owners = np.arange(len(counts)).repeat(counts)
        starts = counts.cumsum() - counts
        numbers = np.arange(len(owners)) - starts[owners] + _PROBES * phases[owners]
        corners = self._corners[owners]
        order = np.argsort((corners - low) @ scale, axis=1)
        corners = np.take_along_axis(corners, order[..., None], axis=1)
        # The gaps between sorted numbers from 0 to 1 are barycentric coordinates that lie evenly.
        cuts = np.sort(np.outer(numbers, _STEPS[: corners.shape[1] - 1]) % 1, axis=1)
        return np.einsum("ij,ijk->ik", np.diff(cuts, axis=1, prepend=0, append=1), corners)

    def _share_of(self, flags: np.ndarray) -> float:
        return total(self._comm, flags) / total(self._comm, len(flags))

    def coverage(self, source: Source) -> Coverage:
        """Choose among the source's ways to interpolate, and measure what the chosen one covers."""
        probes = source.own(self._probes)
        best = None
        try:
            for interpolant in source.interpolant.candidates(self._usage):
                share = self._share_of(
                    on_every_rank(self._comm, partial(interpolant.covers, probes))
                )
                if best is None or self._is_better(interpolant, share, best.share):
                    best = Coverage(replace(source, interpolant=interpolant), share)
                # On a side, the next candidate may add a fringe. Later ones could not gain enough.
                may_widen = self._usage.on_side and not interpolant.is_widened
                if best.share == 1 or (best.share > 1 - _GAIN and not may_widen):
                    break
        except InputError as error:
            raise InputError(f"{source.key}: {error}") from None
        assert best is not None
        return best

    def _is_better(self, candidate: Interpolant, share: float, earlier: float) -> bool:
        if candidate.is_widened and share > max(earlier, _ALL):
            return True
        if share < earlier + _GAIN:
            return False
        return share >= _NEARLY_ALL or (self._usage.on_side and share >= _GAIN_FACTOR * earlier)

    def require_near(self, source: Source, key: str) -> None:
        """Refuse a source without `outside` if some of the place lies far from its data."""
        if source.outside is not None:
            return
        ends = source.own(self._ends)
        size = extent_of(ends)
        data_box = source.interpolant.box
        beyond_box = max((data_box[0] - ends).max(), (ends - data_box[1]).max())
        missing = self._vertices[np.isnan(source.among(self._vertices))]
        distances = source.interpolant.nearest(source.own(missing))[1]
        if anywhere(self._comm, distances > _BEYOND_DATA * size) or beyond_box > _BEYOND_BOX * size:
            raise InputError(
                f"{source.key}: where {key} is used, the domain reaches {bounding_box(ends)}, "
                f"well beyond the data, which reach {bounding_box(data_box)}. "
                'If the units differ, give scale. Otherwise give outside = "nearest", or a number.'
            )

    def check_extrusion(self, coverage: Coverage, key: str) -> None:
        """Flat data are constant across their plane. Doubt that if most of the place is off it."""
        source = coverage.source
        if source.outside == NEAREST or coverage.share > 0.5:
            return
        if self._share_of(~np.isnan(source.among(self._probes))) <= 2 * coverage.share:
            return
        fault = (
            f"{source.key}: its data lie on one line or plane, and cover only "
            f"{coverage.share:.0%} of the place where {key} is used."
        )
        advice = 'If that is meant, give outside = "nearest".'
        if self._usage.on_side and source.outside is not None:
            raise InputError(
                f"{fault} The field would be constant across them, and not {source.outside:g}. "
                f"{advice}"
            )
        warn("data", f"{fault} The field is constant across them. {advice}")

    def require_enough(self, coverage: Coverage, key: str) -> None:
        """Refuse data that cover little or none of the place where `key` is used."""
        source = coverage.source
        least = _LEAST_SHARE if source.outside is None else _LEAST_SHARE_WITH_OUTSIDE
        if coverage.share >= least:
            return
        ends = source.own(self._ends)
        data_box = source.interpolant.box
        if source.takes_nearest:
            # The nearest value serves just beyond the data, as on a face of a body that they fill.
            distances = source.interpolant.nearest(source.own(self._probes))[1]
            near = _BEYOND_BOX * min(extent_of(ends), extent_of(data_box))
            if self._share_of(distances <= near) >= least:
                return
        covered = f"only {100 * coverage.share:.2g}%" if coverage.share else "none"
        advice = (
            "If the rest is to take the nearest value or a number, "
            'give outside = "nearest", or that number.'
        )
        if source.outside is not None:
            advice = (
                "If a small patch is meant, make it a region or a boundary, "
                "and use the data there alone."
            )
        raise InputError(
            f"{source.key}: its data cover {covered} of the place where {key} is used. They reach "
            f"{bounding_box(data_box)}, and that place {bounding_box(ends)}. "
            f"If the units differ, give scale. {advice}"
        )
