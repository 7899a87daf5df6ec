"""From a control to its actuators. Simplices belong to one if they share a vertex at which the control has its sign."""

from dataclasses import dataclass

import numpy as np

from ..common.parallel import gather_rows
from ..discretisation.cut_cells import KinkedControl, mean_product
from ..discretisation.patches import Facets
from ..geometry.arrays import components
from ..meshes.internals import cells_in, facets_in, global_cell_nodes
from ..meshes.origins import names_of
from ..meshes.tags import numbers_of
from ..model.model import Model
from ..storage.actuators import Actuator
from .controls import OptimalControl

# A piece with less than this share of the strongest one's total is stray.
_NEGLIGIBLE = 5e-3


@dataclass(frozen=True)
class Actuators:
    """The strongest first, and what the stray pieces' ∫ |u| add up to.

    Each has an anchor: a point in it near its centre, which for a ring lies outside it.
    """

    rows: list[Actuator]
    stray: float
    anchors: list[list[float]]


def actuators_of(model: Model, found: OptimalControl) -> Actuators:
    """Every rank gets them."""
    spaces, patch = model.spaces, model.patch
    values = found.exact.at_corners if found.exact else patch.at_corners(found.control)
    used = np.flatnonzero(values.any(axis=0))
    # Of all simplices, or of the used ones alone.
    control, kept = (
        (found.exact, used)
        if found.exact
        else (KinkedControl(-values[:, used], 1, 0, None, None), slice(None))
    )
    vertices = patch.of_corners(global_cell_nodes(spaces.linear).T)[:, used]
    points = spaces.mesh.coordinates.dat.data_ro_with_halos[
        patch.of_corners(spaces.corner_nodes)[:, used]
    ]
    names, places = _places(model)
    pieces = []
    for sign in (1, -1):
        has_sign = sign * values[:, used] > 0
        linear, share, at_bound = (each[..., kept] for each in control.part(sign))
        at_bound = at_bound if found.at_bound is None else share * found.at_bound[used]
        means = [
            linear.mean(axis=0),
            share,
            at_bound,
            *(mean_product(linear, axis) for axis in np.moveaxis(points, 2, 0)),
        ]
        table = np.column_stack(
            [(sign * values[:, used]).max(axis=0), places[used], (patch.sizes[used] * means).T]
        )
        # A vertex without the sign links nothing, so one that has it stands in its place.
        links = np.where(has_sign, vertices, np.where(has_sign, vertices, -1).max(axis=0)).T
        own = has_sign.any(axis=0)
        pieces.append(
            (sign, gather_rows(spaces.comm, links[own]), gather_rows(spaces.comm, table[own]))
        )
    extent = spaces.extent
    return spaces.comm.bcast(_listed(pieces, names, extent) if spaces.comm.rank == 0 else None)


def _places(model: Model) -> tuple[list[str], np.ndarray]:
    """The names of the regions, or of a boundary control's sides, and each simplex's among them. Names beat numbers."""
    mesh, patch, sides = model.spaces.mesh, model.patch, model.problem.control_boundary
    kind, named = ("region", model.problem.control_region) if sides is None else ("boundary", sides)
    chosen = None if named is None else numbers_of(mesh, kind, named, "")
    tags = sorted(
        (tag for tag in names_of(mesh).tags[kind] if chosen is None or tag[0] in chosen),
        key=lambda tag: bool(tag[1]),
    )
    places = np.zeros(len(patch.sizes))
    for index, (number, _) in enumerate(tags, start=1):
        inside = (
            facets_in(mesh, [number])[patch.cells, patch.opposite]
            if isinstance(patch, Facets)
            else cells_in(mesh, [number])
        )
        places[inside[: len(places)]] = index
    return ["", *(name or str(number) for number, name in tags)], places


def _listed(
    pieces: list[tuple[int, np.ndarray, np.ndarray]], names: list[str], extent: float
) -> Actuators:
    rows, regions, anchors = [], [], []
    for sign, links, table in (piece for piece in pieces if len(piece[1])):
        labels = components(
            links.max() + 1, links[:, 0].repeat(links.shape[1] - 1), links[:, 1:].ravel()
        )[links[:, 0]]
        labels = np.unique(labels, return_inverse=True)[1]
        peaks, by_place = np.zeros(labels.max() + 1), np.zeros((labels.max() + 1, len(names)))
        np.maximum.at(peaks, labels, table[:, 0])
        np.add.at(by_place, (labels, table[:, 1].astype(int)), table[:, 2])
        rows.append(
            np.column_stack(
                [
                    np.full(len(peaks), sign),
                    peaks,
                    *(np.bincount(labels, each) for each in table.T[2:]),
                ]
            )
        )
        regions.append(
            (by_place / by_place.max(axis=1, keepdims=True, initial=1e-300)).round(6).argmax(axis=1)
        )
        anchors.append(_anchors(labels, table[:, 2], table[:, 3], table[:, 5:]))
    if not rows:
        return Actuators([], 0.0, [])
    signs, peaks, totals, sizes, at_bound, *moments = np.concatenate(rows).T
    kept = np.flatnonzero(totals > _NEGLIGIBLE * totals.max())
    centres, region = np.transpose(moments)[kept] / totals[kept, None], np.concatenate(regions)
    # Rounding must not order twins, so their places do.
    order = np.lexsort(
        [*(centres / extent).round(6).T[::-1], -(totals[kept] / totals.max()).round(6)]
    )
    listed: list[Actuator] = [
        {
            "number": number,
            "x": centre[0],
            "y": centre[1],
            "z": centre[2] if len(centre) == 3 else None,
            "size": float(sizes[index]),
            "total": float(signs[index] * totals[index]),
            "peak": float(signs[index] * peaks[index]),
            "saturated": float(at_bound[index] / sizes[index]),
            "region": names[region[index]],
        }
        for number, (index, centre) in enumerate(
            zip(kept[order], centres[order].tolist(), strict=True), start=1
        )
    ]
    return Actuators(
        listed, float(np.delete(totals, kept).sum()), np.concatenate(anchors)[kept[order]].tolist()
    )


def _anchors(
    labels: np.ndarray, totals: np.ndarray, sizes: np.ndarray, moments: np.ndarray
) -> np.ndarray:
    """For each label, the centre of the simplex that is nearest to its own centre, among its stronger ones."""
    whole, size = (np.maximum(np.bincount(labels, each), 1e-300) for each in (totals, sizes))
    centres = np.column_stack([np.bincount(labels, each) / whole for each in moments.T])
    own = moments / np.maximum(totals, 1e-300)[:, None]
    is_weak = totals <= 0.5 * sizes * (whole / size)[labels]
    order = np.lexsort([np.linalg.norm(own - centres[labels], axis=1), is_weak, labels])
    return own[order[np.unique(labels[order], return_index=True)[1]]]
