"""Turns a netgen or CAD file into a .vol file. It runs as a process of its own.

netgen's readers crash or hang on damaged files, and print as they work.
"""

import json
import math
import re
import signal
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from netgen import csg, geom2d, meshing, occ

from ..errors import InputError
from .arrays import extent_of, is_level
from .canonical import require_size
from .frames import Frame

# The volume of a regular simplex with edges of length 1, by dimension.
_UNIT_CELL = {2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}
_NO_MAXH = 1e90
# Half the side of netgen's box for a .geo file, and the least extent at which it keeps such a solid's details.
_DEFAULT_BOX, _LEAST_SOLID = 1000, 5e-4
# OpenCASCADE gives every vertex at least the first tolerance. In an enlarged copy it may grow to the second.
_LEAST_TOLERANCE, _ENLARGED_TOLERANCE = 1e-7, 1e-4


def generate(geometry: Any, maxh: float | None) -> meshing.Mesh:
    """Mesh a netgen geometry or an OpenCASCADE shape."""
    if isinstance(geometry, occ.TopoDS_Shape):
        geometry = occ.OCCGeometry(geometry, dim=3 if geometry.solids else 2)
    mesh = geometry.GenerateMesh() if maxh is None or not isinstance(geometry, occ.OCCGeometry) else None
    if maxh is None:
        return mesh
    if mesh is None:
        solids = geometry.shape.solids
        dim, volume = 3 if solids else 2, sum(abs(piece.mass) for piece in solids or geometry.shape.faces)
    else:
        points = mesh.Coordinates()
        dim, volume = mesh.dim, math.prod(points.max(axis=0) - points.min(axis=0))
    require_size(volume / _UNIT_CELL[dim] / max(maxh**dim, sys.float_info.min), "maxh")
    return geometry.GenerateMesh(maxh=maxh)


def framed(shape: occ.TopoDS_Shape) -> tuple[occ.TopoDS_Shape, Frame]:
    """The copy that netgen meshes, and the way back from it."""
    low, high = (np.array([*corner]) for corner in shape.bounding_box)
    frame = Frame.around(low, high)
    copy = shape.Move(tuple(-np.array(frame.origin))).Scale((0, 0, 0), 1 / frame.scale)
    if _LEAST_TOLERANCE / frame.scale > _ENLARGED_TOLERANCE:
        copy.LimitTolerance(_LEAST_TOLERANCE, _ENLARGED_TOLERANCE)
    pieces = [*copy.solids, *copy.faces, *copy.edges, *copy.vertices]
    for piece, maxh in [(piece, piece.maxh) for piece in pieces if piece.maxh < _NO_MAXH]:
        piece.maxh = maxh / frame.scale
    return copy, frame


def _bodies(shape: occ.TopoDS_Shape) -> occ.TopoDS_Shape:
    if len(shape.solids) > 1:
        return occ.Glue(shape.solids)  # Touching parts must share their faces.
    if shape.solids:
        return shape
    heights = [vertex.p[2] for vertex in shape.vertices] + [face.center[2] for face in shape.faces]
    if is_level(np.array(heights), math.sqrt(sum(face.mass for face in shape.faces))):
        return occ.Glue(shape.faces).Move((0, 0, -heights[0]))
    # IGES files usually hold loose faces.
    solid = occ.Solid(occ.Sew(shape.faces, _ENLARGED_TOLERANCE))
    return solid.Reversed() if solid.mass < 0 else solid


def _read_cad(path: Path) -> tuple[occ.TopoDS_Shape, Frame]:
    shape = occ.OCCGeometry(str(path)).shape
    if not shape.faces:
        raise InputError("it has no solid and no face. It may be truncated.")
    shape, frame = framed(shape)
    return _bodies(shape), frame


def _read_splines(path: Path) -> geom2d.SplineGeometry:
    """netgen would try to mesh an open outline for ever, and gives a material without a maxh that of 1000."""
    outline, word, materials = path.read_text(encoding="utf-8").partition("\nmaterials")
    materials = re.sub(r"(?m)^([ \t]*\d+[ \t]+\S+)(?!.*-maxh)(?=\s)", rf"\1 -maxh={_NO_MAXH}", materials)
    path.write_text(outline + word + materials, encoding="utf-8")
    geometry = geom2d.SplineGeometry(str(path))
    loose_ends: Counter[tuple] = Counter()
    for spline in map(geometry.GetSpline, range(geometry.GetNSplines())):
        for region, sign in ((spline.leftdom, 1), (spline.rightdom, -1)):
            for point, end in ((spline.StartPoint(), 1), (spline.EndPoint(), -1)):
                loose_ends[region, point[0], point[1]] += sign * end
    if not loose_ends or any(loose_ends.values()):
        raise InputError("its segments do not close around each domain. It may be truncated.")
    return geometry


def _mesh_solids(path: Path, maxh: float | None) -> meshing.Mesh:
    """netgen looks for a .geo file's solids in its boundingbox alone, and its tolerances follow that box."""
    text = path.read_text(encoding="utf-8")
    code = re.sub(r"#.*", "", text)
    numbers = re.findall(r"(?<![\w.])[\d.]*\d\.?(?:[eE][-+]?\d+)?", " ".join(re.findall(r"\(([^()]*)\)", code)))
    reach, attempts = 3 * max(map(float, numbers), default=1), [text]
    if "boundingbox" not in code and not 0.1 < reach < _DEFAULT_BOX:
        low, high = (", ".join([f"{end:.17e}"] * 3) for end in (-reach, reach))
        attempts.insert(0, re.sub(r"\balgebraic3d\b", f"algebraic3d boundingbox ({low}; {high});", code, count=1))
    for attempt in attempts:
        path.write_text(attempt, encoding="utf-8")
        geometry = csg.CSGeometry(str(path))
        signal.alarm(0)
        if len((mesh := generate(geometry, maxh)).Elements3D()):
            break
    else:
        raise InputError("netgen found no closed solid in it. If it has one, give it a boundingbox of about its size.")
    if extent_of(mesh.Coordinates()) < _LEAST_SOLID:
        raise InputError(f"netgen loses the details of a solid smaller than {_LEAST_SOLID:g}. Use a smaller unit.")
    return mesh


def main(source: Path, result: Path, maxh: float | None) -> None:
    # Reading is quick unless the file is damaged, whereas meshing may take any time.
    signal.alarm(20 + source.stat().st_size // 100_000)
    if source.suffix == ".vol":
        meshing.Mesh().Load(str(source))
        result.write_bytes(source.read_bytes())
        return
    if source.suffix == ".geo":
        _mesh_solids(source, maxh).Save(str(result))
        return
    geometry, frame = (_read_splines(source), Frame()) if source.suffix == ".in2d" else _read_cad(source)
    signal.alarm(0)
    generate(geometry, maxh and maxh / frame.scale).Save(str(result))
    result.with_suffix(".frame").write_text(json.dumps([frame.origin, frame.scale]))


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]) or None)
    except InputError as error:
        Path(sys.argv[2]).with_suffix(".refusal").write_text(str(error), encoding="utf-8")
        sys.exit(error.exit_status)
