"""A whole simplicial mesh as NumPy arrays, with its named regions and boundaries."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .frames import Frame

# The least size of a cell that is refined, in units of the precision of its coordinates.
_FLOOR = 1024


if TYPE_CHECKING:
    from netgen.geom2d import SplineGeometry

Splines: TypeAlias = "str | SplineGeometry | None"


@dataclass(frozen=True)
class Group:
    """A region or a boundary. Groups may overlap, so each is a union of disjoint parts.

    One that a file names, but that cannot be used, has no parts, and a `fault` that says why.
    """

    number: int
    name: str
    parts: tuple[int, ...]
    fault: str = ""

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Group":
        return cls(
            record["number"], record["name"], tuple(record["parts"]), record.get("fault", "")
        )


@dataclass(frozen=True)
class Interface:
    """Where the contact of this `name` lies: `between` two regions, which have these `parts`."""

    name: str
    between: tuple[str, ...]
    parts: tuple[tuple[int, ...], ...]

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Interface":
        return cls(record["name"], tuple(record["between"]), tuple(map(tuple, record["parts"])))


@dataclass(frozen=True)
class Opening:
    """How a mesh that is open along its interfaces lies in the closed one, which has its cells.

    `originals` has the closed mesh's vertex for each vertex. `banks` has a number for each facet:
    2k + 1 and 2k + 2 on the two banks of interface k, and else 0. The closed mesh has only the
    first `closed_facets`.
    """

    originals: np.ndarray
    banks: np.ndarray
    closed_facets: int


@dataclass(frozen=True)
class MeshArrays:
    """A mesh of simplices, whose cells and facets lie in parts that count from 1.

    `facets` holds the whole boundary and any tagged interior facets. A mesh with contacts has an
    `opening`, and both banks of each contact are among its facets.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_parts: np.ndarray
    facets: np.ndarray
    facet_parts: np.ndarray
    regions: tuple[Group, ...] = ()
    boundaries: tuple[Group, ...] = ()
    opening: Opening | None = None

    @property
    def dim(self) -> int:
        return self.points.shape[1]


@dataclass(frozen=True)
class FirstMesh:
    """Where refinement starts. The same marks, replayed from here, give the same meshes.

    A mesh that follows a geometry also has `vol`, netgen's own file. That file holds a CAD or CSG
    geometry but not 2D splines, so those are in `splines`, as the text of an .in2d file or as the
    object. `frame` leads from their coordinates to those of `arrays`. An STL file's triangles are
    in `surface` instead.

    `sizes` are the geometry's own for each part of the cells, where it knows them. `colours` has
    the numbers of the boundaries that are painted in each "#rrggbb". `arrays` is closed, and the
    meshes that are solved on are open along the `interfaces`.
    """

    arrays: MeshArrays
    vol: bytes | None = None
    splines: Splines = None
    frame: Frame = Frame()
    surface: np.ndarray | None = None
    sizes: tuple[float, ...] = ()
    colours: Mapping[str, Sequence[int]] = field(default_factory=dict)
    interfaces: tuple[Interface, ...] = ()

    @property
    def follows_geometry(self) -> bool:
        return self.vol is not None or self.surface is not None


def signed_volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    origin = points.take(cells[:, 0], axis=0)
    return volumes_between(*(points.take(corner, axis=0) - origin for corner in cells.T[1:]))


def volumes_between(a: np.ndarray, b: np.ndarray, c: np.ndarray | None = None) -> np.ndarray:
    """Return the signed volumes of the simplices that have these edges at one corner."""
    if c is None:
        return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    x, y, z = (
        (a[:, i] * b[:, j] - a[:, j] * b[:, i]) * c[:, k]
        for i, j, k in ((1, 2, 0), (2, 0, 1), (0, 1, 2))
    )
    return (x + y + z) / 6


def normals_of(corners: np.ndarray) -> np.ndarray:
    """Return the normals of the facets with these corners, each as long as its facet is large."""
    edges = corners[:, 1:] - corners[:, :1]
    return (
        np.cross(edges[:, 0], edges[:, 1]) / 2
        if corners.shape[1] == 3
        else edges[:, 0, ::-1] * [1, -1]
    )


def cell_sizes(volumes: np.ndarray, dim: int) -> np.ndarray:
    """The side of the square or cube that each cell would be a half or a sixth of."""
    return (np.abs(volumes) * math.factorial(dim)) ** (1 / dim)


def too_small_to_refine(sizes: np.ndarray, precisions: np.ndarray, extent: float) -> np.ndarray:
    """Whether each cell is so small that rounding would spoil its children's shape.

    Next to the origin it would not, but the powers of their sizes would underflow.
    """
    return sizes < _FLOOR * np.maximum(precisions, np.finfo(float).eps ** 2 * extent)


def cells_at_floor(mesh: MeshArrays, volumes: np.ndarray) -> np.ndarray:
    precisions = reduce(np.maximum, precision_of(mesh.points).take(mesh.cells.T))
    return too_small_to_refine(cell_sizes(volumes, mesh.dim), precisions, extent_of(mesh.points))


def facets_of(cells: np.ndarray) -> np.ndarray:
    """Shape (cells, corners, corners - 1): facet i lies opposite corner i."""
    corners = range(cells.shape[1])
    return cells[:, [[j for j in corners if j != i] for i in corners]]


def row_ids(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order, and each row's place among them: a faster `np.unique(axis=0)`."""
    base = int(rows.max(initial=0)) + 1
    if rows.min(initial=0) >= 0 and base ** rows.shape[1] < 2**63:
        order = np.argsort(rows @ base ** np.arange(rows.shape[1], dtype=np.int64)[::-1])
    else:
        order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    first = np.ones(len(rows), bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    ids = np.empty(len(rows), np.int64)
    ids[order] = np.cumsum(first) - 1
    return ordered[first], ids


def find_rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Where each row stands in `table`, or -1."""
    distinct, ids = row_ids(np.concatenate([table, rows]))
    place = np.full(len(distinct), -1)
    place[ids[: len(table)]] = np.arange(len(table))
    return place[ids[len(table) :]]


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Number the connected sets among `count` things, with links from `a` to `b`."""
    links = scipy.sparse.coo_array((np.ones(len(a), bool), (a, b)), (count, count))
    return connected_components(links, directed=False)[1]


def tree_of(points: np.ndarray) -> KDTree:
    """Return a k-d tree of the points, which is not balanced.

    Firedrake's kernels switch off denormal numbers. A balanced tree then splits at a median of zero
    for ever.
    """
    return KDTree(points, balanced_tree=False)


def bodies_of(mesh: MeshArrays) -> np.ndarray:
    """Return the number of each cell's body. Cells that share a vertex are in one."""
    cells = mesh.cells
    return components(len(mesh.points), cells[:, 0].repeat(mesh.dim), cells[:, 1:].ravel())[
        cells[:, 0]
    ]


def format_coordinate(value: float, extent: float, digits: int = 6) -> str:
    """To these digits of a domain's extent, however far from the origin it lies."""
    more = int(np.clip(np.log10(abs(value) / extent + 0.1), 0, 10))
    return f"{value if abs(value) > 1e-9 * extent else 0:.{digits + more}g}"


def format_point(point: Sequence[float] | np.ndarray, extent: float) -> str:
    return f"({', '.join(format_coordinate(value, extent or 1) for value in point)})"


def bounding_box(points: np.ndarray) -> str:
    low, high = (
        format_point(corner, extent_of(points))
        for corner in (points.min(axis=0), points.max(axis=0))
    )
    return f"from {low} to {high}"


def middle_of(points: np.ndarray, simplex: np.ndarray) -> str:
    """The place of a row of vertices, for a message."""
    return format_point(points[simplex].mean(axis=0), extent_of(points))


def extent_of(points: np.ndarray) -> float:
    return float(max(np.ptp(column) for column in points.T))


def is_level(heights: np.ndarray, extent: float) -> bool:
    """Whether the heights are the same, as far as a file's 15 digits and this extent can tell."""
    return bool(np.ptp(heights) <= 1e-9 * extent + 1e-14 * np.abs(heights).max())


def plane_of(points: np.ndarray) -> str | None:
    """The plane in which they all lie, for a message."""
    centre = points.mean(axis=0)
    extent = extent_of(points)
    normal = np.linalg.svd(points - centre, full_matrices=False)[2][-1]
    if np.ptp((points - centre) @ normal) > 1e-6 * extent:
        return None
    axis = np.abs(normal).argmax()
    normal *= np.sign(normal[axis])
    if normal[axis] > 1 - 1e-12:
        return f"the plane {'xyz'[axis]} = {format_coordinate(centre[axis], extent)}"
    point = format_point(centre, extent)
    return f"the plane through {point} with the normal {format_point(normal, 1)}"


def precision_of(points: np.ndarray) -> np.ndarray:
    """Return about how far rounding can move each point."""
    return np.finfo(float).eps * reduce(np.maximum, np.abs(np.moveaxis(points, -1, 0)))


def quality(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The signed volume, over that of a regular cell with the same root mean square edge."""
    dim = points.shape[1]
    origin = points.take(cells[:, 0], axis=0)
    edges = [points.take(corner, axis=0) - origin for corner in cells.T[1:]]
    total = sum(edges)
    at_corner = sum(np.einsum("ij,ij->i", edge, edge) for edge in edges)
    squares = (dim + 1) * at_corner - np.einsum("ij,ij->i", total, total)
    regular = math.sqrt((dim + 1) / 2**dim) / math.factorial(dim)
    return volumes_between(*edges) / (regular * (squares / math.comb(dim + 1, 2)) ** (dim / 2))
