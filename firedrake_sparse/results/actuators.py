"""From a control to its actuators.

Two simplices belong to one actuator if they share a vertex at which the control has its sign.
"""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from ..common.parallel import from_root, gather_rows
from ..discretisation.cut_cells import mean_product
from ..geometry.arrays import components
from ..meshes.internals import global_cell_nodes
from ..meshes.origins import names_of
from ..meshes.tags import numbers_of
from ..model.model import Model
from ..schemes.response import Response, SignedPart
from ..storage.actuators import Actuator

# A piece with less than this share of the strongest one's total is stray.
_NEGLIGIBLE = 5e-3
# Figures that agree to so many digits are tied, so that rounding does not choose between them.
_DIGITS = 6
# An anchor lies where the control has more than this share of its actuator's mean.
_STRONG = 0.5
_TINY = 1e-300


@dataclass(frozen=True)
class Actuators:
    """The actuators' `rows`, the strongest first, and the sum of the `stray` pieces' ∫ |u|.

    Each has an anchor: a point in it near its centre. The centre of a ring lies outside it.
    """

    rows: list[Actuator]
    stray: float
    anchors: list[list[float]]


@dataclass(frozen=True)
class _SignedSimplices:
    """The simplices on which the control has one sign. Each array has a row for each.

    `links` has the vertices that join a simplex to others, and `place` the index of its tag. The
    last four are integrals over the part that has the sign: of |u|, of 1, of 1 where u is at a
    bound, and of |u| x.
    """

    links: np.ndarray
    place: np.ndarray
    peak: np.ndarray
    total: np.ndarray
    size: np.ndarray
    size_at_bound: np.ndarray
    moment: np.ndarray


@dataclass(frozen=True)
class _Pieces:
    """Connected pieces of the control. Each array has a row for each."""

    sign: np.ndarray
    place: np.ndarray
    peak: np.ndarray
    total: np.ndarray
    size: np.ndarray
    size_at_bound: np.ndarray
    centre: np.ndarray
    anchor: np.ndarray


def actuators_of(model: Model, response: Response) -> Actuators:
    """The actuators of a control. It is collective, and every rank gets them."""
    names, places = _places(model)
    by_sign = {part.sign: _gathered(model, part, places) for part in response.signed_parts()}
    extent = model.spaces.extent

    def on_root() -> Actuators:
        found = [
            _pieces(sign, each, len(names)) for sign, each in by_sign.items() if len(each.links)
        ]
        return _listed(_joined(found), names, extent) if found else Actuators([], 0.0, [])

    return from_root(model.spaces.comm, on_root)


def _places(model: Model) -> tuple[list[str], np.ndarray]:
    """The names of the tags where the control acts, and the index of each simplex's among them."""
    mesh = model.spaces.mesh
    patch = model.patch
    tags = names_of(mesh).tags[patch.tag_kind]
    if model.control_tags is not None:
        chosen = numbers_of(mesh, patch.tag_kind, model.control_tags, "")
        tags = [(number, name) for number, name in tags if number in chosen]
    # Tags with names come last, and so win over bare numbers.
    tags = sorted(tags, key=lambda tag: bool(tag[1]))
    places = np.zeros(len(patch.sizes), int)
    for index, (number, _) in enumerate(tags, start=1):
        places[patch.has_tag(number)] = index
    return ["", *(name or str(number) for number, name in tags)], places


def _gathered(model: Model, part: SignedPart, places: np.ndarray) -> _SignedSimplices:
    """The simplices of all ranks, on rank 0."""
    spaces = model.spaces
    patch = model.patch
    vertices = patch.of_corners(global_cell_nodes(spaces.linear).T)[:, part.simplices]
    points = spaces.mesh.coordinates.dat.data_ro_with_halos[patch.corner_nodes[:, part.simplices]]
    sizes = patch.sizes[part.simplices]
    # A vertex without the sign links nothing, so one that has it stands in its place.
    has_sign = part.at_corners > 0
    stand_in = np.where(has_sign, vertices, -1).max(axis=0)
    moments = [sizes * mean_product(part.linear, axis) for axis in np.moveaxis(points, 2, 0)]
    gathered = partial(gather_rows, spaces.comm)
    return _SignedSimplices(
        links=gathered(np.where(has_sign, vertices, stand_in).T),
        place=gathered(places[part.simplices]),
        peak=gathered(part.at_corners.max(axis=0)),
        total=gathered(sizes * part.linear.mean(axis=0)),
        size=gathered(sizes * part.share),
        size_at_bound=gathered(sizes * part.at_bound),
        moment=gathered(np.column_stack(moments)),
    )


def _pieces(sign: int, simplices: _SignedSimplices, place_count: int) -> _Pieces:
    """Join simplices into connected pieces. A piece's place is the one with most of its total."""
    first = simplices.links[:, 0]
    others = simplices.links[:, 1:]
    by_vertex = components(simplices.links.max() + 1, first.repeat(others.shape[1]), others.ravel())
    _, piece = np.unique(by_vertex[first], return_inverse=True)
    count = piece.max() + 1

    peak = np.zeros(count)
    np.maximum.at(peak, piece, simplices.peak)
    by_place = np.zeros((count, place_count))
    np.add.at(by_place, (piece, simplices.place), simplices.total)
    shares = by_place / by_place.max(axis=1, keepdims=True, initial=_TINY)
    total = np.bincount(piece, simplices.total)
    size = np.bincount(piece, simplices.size)
    moment = np.column_stack([np.bincount(piece, axis) for axis in simplices.moment.T])
    centre = moment / np.maximum(total, _TINY)[:, None]
    return _Pieces(
        sign=np.full(count, sign),
        place=shares.round(_DIGITS).argmax(axis=1),
        peak=peak,
        total=total,
        size=size,
        size_at_bound=np.bincount(piece, simplices.size_at_bound),
        centre=centre,
        anchor=_anchors(simplices, piece, centre, total / np.maximum(size, _TINY)),
    )


def _anchors(
    simplices: _SignedSimplices, piece: np.ndarray, centre: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    """For each piece, the centre of that strong simplex which is nearest to the piece's centre."""
    own_centres = simplices.moment / np.maximum(simplices.total, _TINY)[:, None]
    is_weak = simplices.total <= _STRONG * simplices.size * mean[piece]
    distances = np.linalg.norm(own_centres - centre[piece], axis=1)
    order = np.lexsort([distances, is_weak, piece])
    _, firsts = np.unique(piece[order], return_index=True)
    return own_centres[order[firsts]]


def _joined(groups: list[_Pieces]) -> _Pieces:
    names = [field.name for field in fields(_Pieces)]
    return _Pieces(*(np.concatenate([getattr(group, name) for group in groups]) for name in names))


def _listed(pieces: _Pieces, names: list[str], extent: float) -> Actuators:
    """The pieces that are not stray, the strongest first. Twins are ordered by their places."""
    strongest = pieces.total.max()
    kept = np.flatnonzero(pieces.total > _NEGLIGIBLE * strongest)
    strengths = (pieces.total[kept] / strongest).round(_DIGITS)
    coordinates = (pieces.centre[kept] / extent).round(_DIGITS).T
    ordered = kept[np.lexsort([*coordinates[::-1], -strengths])]
    rows = []
    for number, index in enumerate(ordered, start=1):
        x, y, *z = pieces.centre[index].tolist()
        row = Actuator(
            number=number,
            x=x,
            y=y,
            z=z[0] if z else None,
            size=float(pieces.size[index]),
            total=float(pieces.sign[index] * pieces.total[index]),
            peak=float(pieces.sign[index] * pieces.peak[index]),
            saturated=float(pieces.size_at_bound[index] / pieces.size[index]),
            region=names[pieces.place[index]],
        )
        rows.append(row)
    stray = float(np.delete(pieces.total, kept).sum())
    return Actuators(rows, stray, pieces.anchor[ordered].tolist())
