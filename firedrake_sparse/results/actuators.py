"""From a control to its actuators.

Two simplices belong to one actuator if they share a vertex at which the control has its sign.
"""

from dataclasses import dataclass, field, fields
from itertools import permutations

import numpy as np
import scipy.sparse
from scipy.special import betaincinv

from ..common.parallel import from_root, gather_rows, scatter_rows
from ..discretisation.cut_cells import mean_product
from ..geometry.arrays import components
from ..meshes.internals import flag_nodes, global_nodes
from ..meshes.origins import names_of
from ..meshes.tags import numbers_of
from ..model.model import Model
from ..schemes.response import Response, SignedPart
from ..storage.actuators import Actuator, with_cases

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
    `totals` has a row for each, with its total in each case or period. It is not stored.
    """

    rows: list[Actuator]
    stray: float
    anchors: list[list[float]]
    totals: np.ndarray = field(default_factory=lambda: np.empty((0, 0)), compare=False)


@dataclass(frozen=True)
class _Sums:
    """Parts of the control that have one sign, with a row for each: simplices, or unions of them.

    `reach` has the largest of each coordinate, and then of each one's negative. After it come
    integrals: of |u| in each place, of 1, of 1 where u is at a bound, of |u| x, and of each
    case's control.
    """

    peak: np.ndarray
    reach: np.ndarray
    by_place: np.ndarray
    size: np.ndarray
    size_at_bound: np.ndarray
    moment: np.ndarray
    by_case: np.ndarray

    def joined(self, piece: np.ndarray) -> "_Sums":
        """A row for each `piece`, which each of these rows belongs to."""
        count = piece.max(initial=-1) + 1
        peak = np.zeros(count)
        np.maximum.at(peak, piece, self.peak)
        reach = np.full((count, self.reach.shape[1]), -np.inf)
        for joined, own in zip(reach.T, self.reach.T, strict=True):
            np.maximum.at(joined, piece, own)
        members = (np.ones(len(piece)), (piece, np.arange(len(piece))))
        add = scipy.sparse.csr_array(members, (count, len(piece)))
        sums = (self.by_place, self.size, self.size_at_bound, self.moment, self.by_case)
        by_place, *others = (add @ each for each in sums)
        is_sparse = scipy.sparse.issparse(by_place)
        return _Sums(peak, reach, by_place.toarray() if is_sparse else by_place, *others)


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
    extent: np.ndarray
    by_case: np.ndarray


def actuators_of(model: Model, response: Response) -> Actuators:
    """The actuators of a control. It is collective, and every rank gets them."""
    actuators, _ = actuators_with_owners(model, response.signed_parts())
    return actuators


def actuators_with_owners(model: Model, parts: list[SignedPart]) -> tuple[Actuators, np.ndarray]:
    """Those of a control's parts, and for each of this rank's simplices its row's index, or −1."""
    comm = model.spaces.comm
    names, places = _places(model)
    found = [_pieces(model, part, places, len(names)) for part in parts]
    extent = model.spaces.extent

    def listed() -> tuple[Actuators, list[np.ndarray]]:
        counts = [len(pieces.total) for pieces, _ in found]
        actuators = Actuators([], 0.0, [])
        row_of_piece = np.full(sum(counts), -1)
        if any(counts):
            joined = _joined([pieces for pieces, _ in found if len(pieces.total)])
            ordered = _strongest_first(joined, extent)
            actuators = _listed(joined, ordered, names, list(model.cases))
            row_of_piece[ordered] = np.arange(len(ordered))
        return actuators, np.split(row_of_piece, np.cumsum(counts)[:-1])

    actuators, rows = from_root(comm, listed)
    owners = np.full(len(model.patch.sizes), -1)
    for part, (_, piece), row_of_piece in zip(parts, found, rows, strict=True):
        owners[part.simplices] = np.maximum(owners[part.simplices], row_of_piece[piece])
    return actuators, owners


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


def _pieces(
    model: Model, part: SignedPart, places: np.ndarray, place_count: int
) -> tuple[_Pieces, np.ndarray]:
    """The connected pieces of one sign, on rank 0, and the piece of each of this rank's simplices.

    Each rank joins its own simplices into fragments, and rank 0 joins only those. A piece's place
    is that which has most of its total.
    """
    comm = model.spaces.comm
    simplices, totals = _simplices(model, part, places, place_count)
    fragment, piece_of_fragment = _connected(model, part)
    fragments = simplices.joined(fragment)
    counts = comm.allgather(len(fragments.size))
    gathered = (gather_rows(comm, getattr(fragments, each.name)) for each in fields(_Sums))
    pieces = _Sums(*gathered).joined(piece_of_fragment)
    total = pieces.by_place.sum(axis=1)
    centre = pieces.moment / np.maximum(total, _TINY)[:, None]
    mean = total / np.maximum(pieces.size, _TINY)

    # An anchor is the centre of that strong simplex which is nearest to its piece's centre.
    of_pieces = np.column_stack([mean, centre])[piece_of_fragment]
    own = scatter_rows(comm, of_pieces if comm.rank == 0 else None, counts)[fragment]
    centres = simplices.moment / np.maximum(totals, _TINY)[:, None]
    is_weak = totals <= _STRONG * simplices.size * own[:, 0]
    distances = np.linalg.norm(centres - own[:, 1:], axis=1)
    # Among equals the coordinates choose, so that the number of ranks does not.
    lengths = (np.column_stack([distances, centres]) / model.spaces.extent).round(_DIGITS)
    ranking = np.column_stack([is_weak, lengths])
    best = _best_of(fragment, ranking)
    best_of_all = _best_of(piece_of_fragment, gather_rows(comm, ranking[best]))
    anchor = gather_rows(comm, centres[best])[best_of_all]
    highest, negated_lowest = np.hsplit(pieces.reach, 2)

    shares = pieces.by_place / pieces.by_place.max(axis=1, keepdims=True, initial=_TINY)
    own_pieces = scatter_rows(comm, piece_of_fragment if comm.rank == 0 else None, counts)
    found = _Pieces(
        sign=np.full(len(total), part.sign),
        place=shares.round(_DIGITS).argmax(axis=1),
        peak=pieces.peak,
        total=total,
        size=pieces.size,
        size_at_bound=pieces.size_at_bound,
        centre=centre,
        anchor=anchor,
        extent=highest + negated_lowest,
        by_case=pieces.by_case,
    )
    return found, own_pieces[fragment]


def _simplices(
    model: Model, part: SignedPart, places: np.ndarray, place_count: int
) -> tuple[_Sums, np.ndarray]:
    """This rank's simplices that have the sign, and the integral of |u| over each."""
    patch = model.patch
    nodes = patch.corner_nodes[:, part.simplices]
    coordinates = model.spaces.mesh.coordinates.dat.data_ro_with_halos
    sizes = patch.sizes[part.simplices]
    totals = sizes * part.linear.mean(axis=0)
    in_place = (totals, (np.arange(len(totals)), places[part.simplices]))
    moments = [sizes * mean_product(part.linear, axis[nodes]) for axis in coordinates.T]
    sums = _Sums(
        peak=part.at_corners.max(axis=0),
        reach=_reach(part, coordinates[nodes]),
        by_place=scipy.sparse.csr_array(in_place, (len(totals), place_count)),
        size=sizes * part.share,
        size_at_bound=sizes * part.at_bound,
        moment=np.column_stack(moments),
        by_case=(totals[:, None] if part.by_case is None else sizes[:, None] * part.by_case),
    )
    return sums, totals


def _reach(part: SignedPart, corners: np.ndarray) -> np.ndarray:
    """How far the control reaches in each simplex, along each axis and then against each.

    Where it covers only a share, it is taken to end equally far along all edges that leave it.
    """
    both_ways = np.concatenate([corners, -corners], axis=2)
    reach = both_ways.max(axis=0)
    has_sign = part.at_corners > 0
    cut = np.flatnonzero(~has_sign.all(axis=0))
    has_sign = has_sign[:, cut]
    both_ways = both_ways[:, cut]
    # A sum of barycentric coordinates has a beta distribution over the simplex.
    count = has_sign.sum(axis=0)
    along = betaincinv(len(corners) - count, count, part.share[cut].clip(0, 1))[:, None]
    farthest = np.where(has_sign[..., None], both_ways, -np.inf).max(axis=0)
    for start, end in permutations(range(len(corners)), 2):
        leaves = has_sign[start] & ~has_sign[end]
        ending = both_ways[start] + along * (both_ways[end] - both_ways[start])
        farthest[leaves] = np.maximum(farthest, ending)[leaves]
    reach[cut] = farthest
    return reach


def _connected(model: Model, part: SignedPart) -> tuple[np.ndarray, np.ndarray]:
    """The fragment of each of this rank's simplices, and on rank 0 the piece of every fragment."""
    space = model.spaces.linear
    comm = model.spaces.comm
    nodes = model.patch.corner_nodes[:, part.simplices]
    # A vertex without the sign links nothing, so one that has it stands in its place.
    has_sign = part.at_corners > 0
    links = np.where(has_sign, nodes, np.where(has_sign, nodes, -1).max(axis=0))
    numbers = global_nodes(space)
    by_node = components(len(numbers), np.tile(links[0], len(links) - 1), links[1:].ravel())
    labels, fragment = np.unique(by_node[links[0]], return_inverse=True)

    # Fragments meet at the nodes that some rank uses without owning them.
    is_used = np.zeros(len(numbers), bool)
    is_used[links] = True
    owned = space.node_set.size
    is_used[:owned] &= flag_nodes(space, owned + np.flatnonzero(is_used[owned:]))
    start = comm.exscan(len(labels)) or 0
    at_seams = gather_rows(comm, start + np.searchsorted(labels, by_node[is_used]))
    _, first, seam = np.unique(
        gather_rows(comm, numbers[is_used]), return_index=True, return_inverse=True
    )
    count = comm.reduce(len(labels)) or 0
    return fragment, components(count, at_seams, at_seams[first[seam]])


def _best_of(group: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each group, the index of its least row. An earlier column counts before a later one."""
    order = np.lexsort([*rows.T[::-1], group])
    _, firsts = np.unique(group[order], return_index=True)
    return order[firsts]


def _joined(groups: list[_Pieces]) -> _Pieces:
    names = [each.name for each in fields(_Pieces)]
    return _Pieces(*(np.concatenate([getattr(group, name) for group in groups]) for name in names))


def _strongest_first(pieces: _Pieces, extent: float) -> np.ndarray:
    """The indices of the pieces that are not stray. Twins are ordered by their places."""
    strongest = pieces.total.max()
    kept = np.flatnonzero(pieces.total > _NEGLIGIBLE * strongest)
    strengths = (pieces.total[kept] / strongest).round(_DIGITS)
    coordinates = (pieces.centre[kept] / extent).round(_DIGITS).T
    return kept[np.lexsort([*coordinates[::-1], -strengths])]


def _listed(pieces: _Pieces, ordered: np.ndarray, names: list[str], cases: list[str]) -> Actuators:
    rows = []
    for number, index in enumerate(ordered, start=1):
        x, y, *z = pieces.centre[index].tolist()
        point = pieces.anchor[index].tolist()
        extents = pieces.extent[index].tolist()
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
            name=f"actuator_{number}",
            point_x=point[0],
            point_y=point[1],
            point_z=point[2] if z else None,
            extent_x=extents[0],
            extent_y=extents[1],
            extent_z=extents[2] if z else None,
        )
        rows.append(with_cases(row, dict(zip(cases, pieces.by_case[index], strict=False))))
    stray = float(np.delete(pieces.total, ordered).sum())
    return Actuators(rows, stray, pieces.anchor[ordered].tolist(), pieces.by_case[ordered])
