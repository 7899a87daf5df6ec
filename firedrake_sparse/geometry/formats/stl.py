"""STL files, text and binary: a closed surface of triangles."""

import re

import numpy as np

from ...common.errors import InputError
from ...common.text import decode_numbers
from ..arrays import components, extent_of, middle_of, normals_of, row_ids, signed_volumes, tree_of
from .elements import require_usable_coordinates

_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
# A binary file starts with 80 bytes of text, and the number of its triangles.
_HEAD_BYTES = 84
_VERTEX = re.compile(r"\bvertex\s+(\S+)\s+(\S+)\s+(\S+)")
# Corners are one vertex within this share of the extent, which is about the rounding of single
# precision.
_SAME = 1e-7


def read_stl(content: bytes) -> np.ndarray:
    """The triangles' corners, counterclockwise as seen from outside."""
    corners = _corners(content).reshape(-1, 3)
    if not len(corners):
        raise InputError("it has no triangles.")
    require_usable_coordinates(corners)
    points, place = np.unique(corners, axis=0, return_inverse=True)
    triangles = _first_twins(points)[place.ravel()].reshape(-1, 3)
    has_three_vertices = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    triangles = triangles[has_three_vertices]
    if not len(triangles):
        raise InputError("none of its triangles has an area.")
    _require_closed(points, triangles)
    corners = points[triangles]
    return corners if volume_of(corners) > 0 else corners[:, ::-1]


def _first_twins(points: np.ndarray) -> np.ndarray:
    """Return, for each point, the first of those that are the same vertex."""
    reach = _SAME * extent_of(points)
    # Points in one small box are twins at once. Listing the pairs of a large cluster would take
    # their square.
    boxes = np.floor((points - points.min(axis=0)) / (reach / 8)).astype(int)
    _, one_of_box, box = np.unique(boxes, axis=0, return_index=True, return_inverse=True)
    pairs = tree_of(points[one_of_box]).query_pairs(reach, output_type="ndarray")
    vertex = components(len(one_of_box), *pairs.T)[box.ravel()]
    return np.unique(vertex, return_index=True)[1][vertex]


def _require_closed(points: np.ndarray, triangles: np.ndarray) -> None:
    """Each edge must be in two triangles, which run along it in opposite directions."""
    directed = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    edges, ids = row_ids(np.sort(directed, axis=1))
    uses = np.bincount(ids)
    turns = np.bincount(ids, np.sign(directed[:, 1] - directed[:, 0]))

    def place(is_faulty: np.ndarray) -> str:
        return middle_of(points, edges[is_faulty.argmax()])

    if (uses == 1).any():
        raise InputError(
            "its triangles enclose no solid: "
            f"they are an open shell, with a free edge at {place(uses == 1)}."
        )
    if (uses > 2).any():
        raise InputError(
            f"more than two triangles share the edge at {place(uses > 2)}. "
            "Save one body, or a STEP file."
        )
    if turns.any():
        raise InputError(
            f"the triangles on the two sides of the edge at {place(turns != 0)} face opposite "
            "ways. Repair their normals."
        )


def volume_of(corners: np.ndarray) -> float:
    """The signed volume that the triangles enclose."""
    points = np.vstack([corners.reshape(-1, 3), corners[0, 0]])
    cones = np.insert(np.arange(corners.size // 3).reshape(-1, 3), 0, -1, axis=1)
    return float(signed_volumes(points, cones).sum())


def binary_stl(corners: np.ndarray) -> bytes:
    """The content of a binary file with these triangles."""
    records = np.zeros(len(corners), _RECORD)
    normals = normals_of(corners)
    records["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(
        np.finfo(float).tiny
    )
    records["corners"] = corners
    return bytes(_HEAD_BYTES - 4) + np.uint32(len(records)).tobytes() + records.tobytes()


def _corners(content: bytes) -> np.ndarray:
    """Read the triangles' corners. meshio would accept a file that has been cut.

    A binary file's head may start with "solid" too, so its length tells it from text.
    """
    count = int.from_bytes(content[_HEAD_BYTES - 4 : _HEAD_BYTES], "little")
    if len(content) == _HEAD_BYTES + _RECORD.itemsize * count:
        with np.errstate(invalid="ignore"):  # A NaN is refused later.
            return np.frombuffer(content, _RECORD, offset=_HEAD_BYTES)["corners"].astype(float)
    text = decode_numbers(content).lower()
    if not re.match(r"\s*solid", text) or "endsolid" not in text[text.rfind("endfacet") :]:
        raise InputError("the file is truncated, or is not an STL file.")
    without_names = re.sub(r"(?m)^[ \t]*(end)?solid\b(?!.*endfacet).*", "", text)
    try:
        return np.array(_VERTEX.findall(without_names), float).reshape(-1, 3, 3)
    except ValueError as error:
        raise InputError(
            f"its vertices could not be read ({error!s:.100}). They may have a decimal comma."
        ) from None
