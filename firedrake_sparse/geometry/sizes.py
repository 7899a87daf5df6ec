"""How far the size of each meshed body is from the geometry's own.

Reports import this without netgen. `facet_part_sizes` needs netgen, and is in facet_sizes.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..common.errors import SolverError
from .arrays import FirstMesh, MeshArrays, extent_of, find_rows, format_point, signed_volumes
from .simplices import barycentric_gradients

# A larger difference, as a share of the body's size, is worth a warning. As much in held-back
# vertices is a failure.
TOLERATED = 0.01


@dataclass(frozen=True)
class BodySize:
    """The size of a solid, or of a face in 2D. `difference` is `meshed` / `geometry` − 1."""

    region: int
    name: str
    meshed: float
    geometry: float
    difference: float


def node_pairs(dim: int) -> np.ndarray:
    """A cell's edges, and its corners as edges from themselves to themselves."""
    return np.array(list(combinations_with_replacement(range(dim + 1), 2)))


def by_cell(
    cells: np.ndarray, edges: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that have one of these bent edges, and an offset for each of their edges.

    `edges` and `offsets` are those of `Bisection.bulges`. A cell's offsets are in the order of
    `node_pairs`.
    """
    pairs = node_pairs(cells.shape[1] - 1)
    late = edges[edges[:, 0] == edges[:, 1], 0]
    near = np.flatnonzero(
        (np.isin(cells, edges).sum(axis=1) >= 2) | np.isin(cells, late).any(axis=1)
    )
    own_edges = np.sort(cells[near][:, pairs], axis=2)
    place = find_rows(edges, own_edges.reshape(-1, 2)).reshape(len(near), len(pairs))
    bent = (place >= 0).any(axis=1)
    return near[bent], np.where(place[bent, :, None] >= 0, offsets[place[bent]], 0.0)


def growths(corners: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """To first order, the share of each cell's volume that each of its offsets adds."""
    dim = corners.shape[2]
    pairs = node_pairs(dim)
    gradients = barycentric_gradients(corners)
    weights = np.where(pairs[:, 0] == pairs[:, 1], 1 / 2, 4 / (dim + 1))
    return (offsets * gradients[:, pairs].sum(axis=2)).sum(axis=2) * weights


def gains(
    points: np.ndarray, cells: np.ndarray, edges: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """The volume that each cell gains when it is bent onto the geometry."""
    rows, own = by_cell(cells, edges, offsets)
    found = np.zeros(len(cells))
    volumes = np.abs(signed_volumes(points, cells[rows]))
    found[rows] = growths(points[cells[rows]], own).sum(axis=1) * volumes
    return found


def part_sizes(
    first: FirstMesh, mesh: MeshArrays, bulges: Callable[[], tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the meshed and the true size of each part of the cells.

    A geometry that cannot be asked for its sizes is taken to have those of the mesh with bent
    edges.
    """
    meshed = _by_part(mesh, np.abs(signed_volumes(mesh.points, mesh.cells)))
    if first.sizes:
        return meshed, np.array(first.sizes)
    return meshed, meshed + _by_part(mesh, gains(mesh.points, mesh.cells, *bulges()))


def body_sizes(
    first: FirstMesh,
    mesh: MeshArrays,
    bulges: Callable[[], tuple[np.ndarray, np.ndarray]],
    subdivided: np.ndarray | None = None,
) -> list[BodySize]:
    """Return each body's meshed and true size. A `subdivided` mesh gives its parts' own sizes."""
    meshed, true = part_sizes(first, mesh, bulges)
    if subdivided is not None:
        meshed = subdivided
    found: dict[int, BodySize] = {}
    for group in (group for group in mesh.regions if group.parts):
        ours, theirs = (float(sizes[np.array(group.parts) - 1].sum()) for sizes in (meshed, true))
        found.setdefault(
            group.number, BodySize(group.number, group.name, ours, theirs, ours / theirs - 1)
        )
    return list(found.values())


def misfit_of(bodies: Sequence[BodySize]) -> str | None:
    """Describe the misfit, if a body is too far from its geometry."""
    worst = max(bodies, key=lambda body: abs(body.difference), default=None)
    if worst is None or abs(worst.difference) <= TOLERATED:
        return None
    return (
        f"region {worst.name or worst.region} is meshed {abs(worst.difference):.1%} too "
        f"{'large' if worst.difference > 0 else 'small'}, "
        "so the result may be as far off until the mesh is finer"
    )


def require_progress(mesh: MeshArrays, edges: np.ndarray, offsets: np.ndarray) -> None:
    """Fail where the facets are fine enough, and their vertices still cannot reach the geometry."""
    if not (edges[:, 0] == edges[:, 1]).any():
        return
    rows, own = by_cell(mesh.cells, edges, offsets)
    volumes = np.abs(signed_volumes(mesh.points, mesh.cells))
    corner = np.equal(*node_pairs(mesh.dim).T)
    added = growths(mesh.points[mesh.cells[rows]], own) * volumes[rows, None]
    # What a vertex's cells gain together is what the body gains, since they pass the rest on to
    # each other.
    lagging = np.abs(
        np.bincount(mesh.cells[rows].ravel(), added[:, corner].ravel(), len(mesh.points))
    )
    part = np.zeros(len(mesh.points), int)
    part[mesh.cells[rows]] = mesh.cell_parts[rows, None]
    held = np.bincount(part, lagging, mesh.cell_parts.max() + 1)[1:]
    beyond_edges = np.abs(added[:, ~corner].sum(axis=1))
    chords = np.bincount(mesh.cell_parts[rows], beyond_edges, len(held) + 1)[1:]
    shares = np.where(held > 4 * chords, held / _by_part(mesh, volumes), 0)
    if shares.max() > TOLERATED:
        vertex = (lagging * (part == shares.argmax() + 1)).argmax()
        raise SolverError(
            "the mesh cannot approach the geometry near "
            f"{format_point(mesh.points[vertex], extent_of(mesh.points))} without folding cells, "
            f"which leaves {shares.max():.1%} of that body's size wrong. Give a smaller maxh."
        )


def _by_part(mesh: MeshArrays, values: np.ndarray) -> np.ndarray:
    return np.bincount(mesh.cell_parts, values)[1:]
