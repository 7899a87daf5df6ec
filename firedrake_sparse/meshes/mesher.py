"""Turns a netgen or CAD file into a .vol file. It runs as a process of its own.

netgen's readers crash or hang on damaged files, and print as they work.
"""

import math
import signal
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from netgen import csg, geom2d, meshing, occ

from ..errors import InputError
from .arrays import is_level
from .canonical import require_size

# The volume of a regular simplex with edges of length 1, by dimension.
_UNIT_CELL = {2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}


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


def _read_cad(path: Path) -> occ.TopoDS_Shape:
    shape = occ.OCCGeometry(str(path)).shape
    if len(shape.solids) > 1:
        return occ.Glue(shape.solids)  # Touching parts must share their faces.
    if shape.solids:
        return shape
    if not shape.faces:
        raise InputError("it has no solid and no face. It may be truncated.")
    heights = [vertex.p[2] for vertex in shape.vertices] + [face.center[2] for face in shape.faces]
    if is_level(np.array(heights), math.sqrt(sum(face.mass for face in shape.faces))):
        return occ.Glue(shape.faces).Move((0, 0, -heights[0]))
    # IGES files usually hold loose faces.
    solid = occ.Solid(occ.Sew(shape.faces))
    return solid.Reversed() if solid.mass < 0 else solid


def _read_splines(path: str) -> geom2d.SplineGeometry:
    """netgen would try to mesh an open outline for ever."""
    geometry = geom2d.SplineGeometry(path)
    loose_ends: Counter[tuple] = Counter()
    for spline in map(geometry.GetSpline, range(geometry.GetNSplines())):
        for region, sign in ((spline.leftdom, 1), (spline.rightdom, -1)):
            for point, end in ((spline.StartPoint(), 1), (spline.EndPoint(), -1)):
                loose_ends[region, point[0], point[1]] += sign * end
    if not loose_ends or any(loose_ends.values()):
        raise InputError("its segments do not close around each domain. It may be truncated.")
    return geometry


def main(source: Path, result: Path, maxh: float | None) -> None:
    # Reading is quick unless the file is damaged, whereas meshing may take any time.
    signal.alarm(20 + source.stat().st_size // 100_000)
    if source.suffix == ".vol":
        meshing.Mesh().Load(str(source))
        result.write_bytes(source.read_bytes())
        return
    readers = {".in2d": _read_splines, ".geo": csg.CSGeometry}
    geometry = readers[source.suffix](str(source)) if source.suffix in readers else _read_cad(source)
    signal.alarm(0)
    generate(geometry, maxh).Save(str(result))


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]) or None)
    except InputError as error:
        Path(sys.argv[2]).with_suffix(".refusal").write_text(str(error), encoding="utf-8")
        sys.exit(error.exit_status)
