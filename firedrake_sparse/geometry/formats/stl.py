"""STL files, text and binary: a closed surface of triangles."""

import re

import numpy as np

from ...common.errors import InputError
from ...common.text import decode_numbers
from ..arrays import components, extent_of, middle_of, normals_of, row_ids, signed_volumes, tree_of

_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_HEAD = 84
# Corners are one vertex within this share of the extent.
_SAME = 1e-7


def read_stl(content: bytes) -> np.ndarray:
    """The triangles' corners, counterclockwise as seen from outside."""
    corners = _corners(content).reshape(-1, 3)
    if not len(corners) or not np.isfinite(corners).all():
        raise InputError("it has no triangles, or their coordinates are not finite.")
    points, place = np.unique(corners, axis=0, return_inverse=True)
    twins = components(len(points), *tree_of(points).query_pairs(_SAME * extent_of(points), output_type="ndarray").T)
    triangles = np.unique(twins, return_index=True)[1][twins][place.ravel()].reshape(-1, 3)
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]

    directed = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    edges, ids = row_ids(np.sort(directed, axis=1))
    uses, turns = np.bincount(ids), np.bincount(ids, np.sign(directed[:, 1] - directed[:, 0]))
    for faulty, fault in (
        (uses == 1, "its triangles enclose no solid: they are an open shell, with a free edge at {}."),
        (uses > 2, "more than two triangles share the edge at {}. Save one body, or a STEP file."),
        (turns != 0, "the triangles on the two sides of the edge at {} face opposite ways. Repair their normals."),
    ):
        if faulty.any():
            raise InputError(fault.format(middle_of(points, edges[faulty.argmax()])))
    corners = points[triangles]
    return corners if volume_of(corners) > 0 else corners[:, ::-1]


def volume_of(corners: np.ndarray) -> float:
    points = np.vstack([corners.reshape(-1, 3), corners[0, 0]])
    cones = np.insert(np.arange(corners.size // 3).reshape(-1, 3), 0, -1, axis=1)
    return float(signed_volumes(points, cones).sum())


def binary_stl(corners: np.ndarray) -> bytes:
    records = np.zeros(len(corners), _RECORD)
    normals = normals_of(corners)
    records["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    records["corners"] = corners
    return bytes(_HEAD - 4) + np.uint32(len(records)).tobytes() + records.tobytes()


def _corners(content: bytes) -> np.ndarray:
    """A binary file's head may start with "solid" too, so its length decides. meshio would pass a cut file."""
    if len(content) == _HEAD + _RECORD.itemsize * int.from_bytes(content[_HEAD - 4 : _HEAD], "little"):
        return np.frombuffer(content, _RECORD, offset=_HEAD)["corners"].astype(float)
    text = decode_numbers(content).lower()
    if not re.match(r"\s*solid", text) or "endsolid" not in text[text.rfind("endfacet") :]:
        raise InputError("the file is truncated, or is not an STL file.")
    try:
        return np.array(re.findall(r"(?m)^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)", text), float).reshape(-1, 3, 3)
    except ValueError as error:
        raise InputError(f"its vertices could not be read ({error}). They may have a decimal comma.") from None
