"""Turns a netgen or CAD file into a .vol file. It runs as a process of its own.

netgen's readers crash or hang on damaged files, and print as they work.
"""

import json
import math
import re
import signal
import sys
import warnings
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

from netgen import csg, geom2d, meshing, occ

from ..errors import InputError
from .arrays import extent_of
from .cad import NO_MAXH, assemble, read_parts
from .canonical import require_size

# The volume of a regular simplex with edges of length 1, by dimension.
_UNIT_CELL = {2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}
# Half the side of netgen's box for a .geo file, and the least extent at which it keeps such a solid's details.
_DEFAULT_BOX, _LEAST_SOLID = 1000, 5e-4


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


def _read_splines(path: Path) -> geom2d.SplineGeometry:
    """netgen would try to mesh an open outline for ever, and gives a material without a maxh that of 1000."""
    outline, word, materials = path.read_text(encoding="utf-8").partition("\nmaterials")
    materials = re.sub(r"(?m)^([ \t]*\d+[ \t]+\S+)(?!.*-maxh)(?=\s)", rf"\1 -maxh={NO_MAXH}", materials)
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


def main(source: Path, result: Path, maxh: float | None, contact: str | None, scale: float) -> dict[str, Any]:
    """Returns what the .vol file cannot hold. `maxh` is in the source's units."""
    # Reading is quick unless the file is damaged, whereas meshing may take any time.
    signal.alarm(20 + source.stat().st_size // 100_000)
    if source.suffix == ".vol":
        meshing.Mesh().Load(str(source))
        result.write_bytes(source.read_bytes())
    elif source.suffix == ".geo":
        _mesh_solids(source, maxh).Save(str(result))
    elif source.suffix == ".in2d":
        splines = _read_splines(source)
        signal.alarm(0)
        generate(splines, maxh).Save(str(result))
    else:
        parts = read_parts(source)
        signal.alarm(0)
        assembly = assemble(parts, contact, scale)
        generate(assembly.shape, maxh and maxh / assembly.frame.scale).Save(str(result))
        return {"frame": asdict(assembly.frame), "regions": list(map(asdict, assembly.regions))}
    return {}


if __name__ == "__main__":
    source, result = map(Path, sys.argv[1:3])
    with warnings.catch_warnings(record=True) as caught:
        try:
            report = main(source, result, *json.loads(sys.argv[3]))
        except InputError as error:
            report = {"refusal": str(error)}
    report["warnings"] = [str(each.message) for each in caught if each.category is UserWarning]
    result.with_suffix(".json").write_text(json.dumps(report))
