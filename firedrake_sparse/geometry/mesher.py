"""Turns a netgen or CAD file into a .vol file. It runs as a process of its own.

netgen's readers crash or hang on damaged files, and print as they work.
"""

import json
import re
import signal
import sys
import warnings
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from netgen import csg, geom2d, meshing, stl

from ..common.errors import InputError
from ..common.progress import activity, write_progress_to
from ..common.subprocesses import PROGRESS_FILE, end_with_parent
from ..common.warning import SparseWarning
from .arrays import extent_of
from .cad import NO_MAXH, assemble
from .cad_files import colours_of, read_parts, with_labels
from .cutting import Cuts, with_cuts
from .formats.stl import binary_stl, volume_of
from .frames import Frame
from .generating import first_that_works, generate, generate_healing
from .labels import Label
from .triangulated import TriangleGuide

# Half the side of netgen's box for a .geo file.
_DEFAULT_BOX = 1000
# The least extent at which netgen keeps the details of a .geo file's solid.
_LEAST_SOLID = 5e-4
# A file with this suffix beside the source says that a crash came from meshing, and not from
# reading.
WAS_READ = ".was-read"
# A file with this suffix beside a CAD file has its labels.
LABELS = ".labels.json"


def _read_splines(path: Path) -> geom2d.SplineGeometry:
    """Read an .in2d file, and refuse an open outline, which netgen would try to mesh for ever.

    A material without a maxh gets none. netgen would give it one of 1000.
    """
    outline, word, materials = path.read_text(encoding="utf-8").partition("\nmaterials")
    materials = re.sub(
        r"(?m)^([ \t]*\d+[ \t]+\S+)(?!.*-maxh)(?=\s)", rf"\1 -maxh={NO_MAXH}", materials
    )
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
    """Mesh a .geo file, in a bounding box that suits its solids.

    netgen looks for them in that box alone, and its tolerances follow the box's size.
    """
    text = path.read_text(encoding="utf-8")
    code = re.sub(r"#.*", "", text)
    numbers = re.findall(
        r"(?<![\w.])[\d.]*\d\.?(?:[eE][-+]?\d+)?", " ".join(re.findall(r"\(([^()]*)\)", code))
    )
    reach = 3 * max(map(float, numbers), default=1)
    attempts = [text]
    if "boundingbox" not in code and not 0.1 < reach < _DEFAULT_BOX:
        low, high = (", ".join([f"{end:.17e}"] * 3) for end in (-reach, reach))
        attempts.insert(
            0,
            re.sub(r"\balgebraic3d\b", f"algebraic3d boundingbox ({low}; {high});", code, count=1),
        )
    for attempt in attempts:
        path.write_text(attempt, encoding="utf-8")
        geometry = csg.CSGeometry(str(path))
        signal.alarm(0)
        mesh = generate(geometry, maxh)
        if len(mesh.Elements3D()):
            break
    else:
        raise InputError(
            "netgen found no closed solid in it. "
            "If it has one, give it a boundingbox of about its size."
        )
    if extent_of(mesh.Coordinates()) < _LEAST_SOLID:
        raise InputError(
            f"netgen loses the details of a solid smaller than {_LEAST_SOLID:g}. "
            "Use a smaller unit."
        )
    return mesh


def _mesh_surface(
    path: Path, maxh: float | None, scale: float, coarse: bool
) -> tuple[meshing.Mesh, Frame]:
    triangles = np.load(path)
    frame = Frame.around(triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1)))
    triangles = frame.inward(triangles.reshape(-1, 3)).reshape(triangles.shape)
    path.with_suffix(".stl").write_bytes(binary_stl(triangles))
    geometry = stl.STLGeometry(str(path.with_suffix(".stl")))
    signal.alarm(0)
    path.with_suffix(WAS_READ).touch()
    sizes = [volume_of(triangles)]
    maxh = maxh and maxh / frame.scale
    mesh = first_that_works(
        geometry, maxh, sizes, 3, frame.scaled(scale), coarse, lambda _: TriangleGuide(triangles)
    )
    for number, face in enumerate(mesh.FaceDescriptors(), start=1):
        face.bc = number
    return mesh, frame


def main(
    source: Path,
    result: Path,
    maxh: float | None,
    contact: str | None,
    scale: float,
    cuts: dict[str, Any],
    coarse: bool,
) -> dict[str, Any]:
    """Mesh a file, and return what the .vol file cannot hold. `maxh` is in the source's units."""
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
    elif source.suffix == ".npy":
        mesh, frame = _mesh_surface(source, maxh, scale, coarse)
        mesh.Save(str(result))
        return {"frame": asdict(frame)}
    else:
        parts = read_parts(source)
        signal.alarm(0)
        labels = map(Label.from_record, json.loads(source.with_suffix(LABELS).read_text()))
        with activity("joining the domain's bodies"):
            assembly = assemble(with_labels(parts, list(labels), scale), contact, scale)
        source.with_suffix(WAS_READ).touch()
        colours = colours_of(assembly.shape)
        assembly = with_cuts(assembly, Cuts.from_record(cuts), scale)
        frame = assembly.frame
        own_maxh = None if maxh is None else maxh / frame.scale
        mesh = generate_healing(assembly.shape, own_maxh, frame.scaled(scale), coarse)
        mesh.Save(str(result))
        return {
            "frame": asdict(assembly.frame),
            "solids": asdict(assembly.solids),
            "colours": colours,
        }
    return {}


if __name__ == "__main__":
    end_with_parent()
    write_progress_to(Path(PROGRESS_FILE))
    source, result = map(Path, sys.argv[1:3])
    with warnings.catch_warnings(record=True) as caught:
        try:
            report = main(source, result, *json.loads(sys.argv[3]))
        except InputError as error:
            report = {"refusal": str(error)}
    report["warnings"] = [
        (each.message.code, each.message.message)
        for each in caught
        if isinstance(each.message, SparseWarning)
    ]
    result.with_suffix(".json").write_text(json.dumps(report))
