"""The first mesh, from whatever the user gives as a domain."""

import os
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from netgen import geom2d, meshing, occ

from ..domain import SHAPES, Domain
from ..errors import InputError
from ..text import decode, read_bytes
from .arrays import FirstMesh, MeshArrays, Tagged, assemble_mesh
from .bisection import first_mesh_from_vol, to_vol
from .gmsh import read_gmsh
from .mesher import generate
from .shapes import grid_mesh, polygon_geometry, shape_geometry

MAX_FILE_BYTES = 2_000_000_000

_GMSH_SCRIPT = re.compile(
    r"\b(Point|Line|Circle|Rectangle|Disk|Box|Sphere|Surface|SetFactory)\s*\(|\b(Include|Merge)\s+\""
)
# What a complete file has near its end.
_CLOSING = {".step": r"END-ISO-10303-21", ".iges": r"T *0*1\s*$", ".geo": r"\btlo\b"}
_SAME_FORMAT = {".stp": ".step", ".igs": ".iges"}


def first_mesh(source: Any, maxh: float | None = None) -> FirstMesh:
    """`source` is a `Domain`, a shape's name, a path, or a netgen mesh, geometry or shape."""
    if isinstance(source, str | os.PathLike):
        source = Domain(shape=str(source)) if source in SHAPES else Domain(file=Path(source))
    if isinstance(source, Domain):
        return _from_domain(source if maxh is None else replace(source, maxh=maxh))
    if isinstance(source, meshing.NetgenGeometry | occ.TopoDS_Shape):
        source = generate(source, maxh)
    elif not isinstance(source, meshing.Mesh):
        raise InputError(f"domain: expected a mesh, a geometry, a Domain or a path, not {source!r}.")
    geometry = source.GetGeometry()
    return first_mesh_from_vol(to_vol(source), geometry if isinstance(geometry, geom2d.SplineGeometry) else None)


def _from_domain(domain: Domain) -> FirstMesh:
    if domain.file is not None:
        return _from_file(Path(domain.file), domain.maxh)
    try:
        if domain.shape is not None:
            maxh = domain.maxh or SHAPES[domain.shape]
            if domain.shape in ("unit-square", "unit-cube", "fichera"):
                return FirstMesh(grid_mesh(domain.shape, maxh))
            mesh = generate(shape_geometry(domain.shape), maxh)
            return first_mesh_from_vol(to_vol(mesh), curved=domain.shape in ("disc", "ball"))
        return FirstMesh(_from_polygon(domain))
    except InputError as error:
        raise InputError(f"domain.{error}") from None


def _from_polygon(domain: Domain) -> MeshArrays:
    """Side k, from corner k to the next, is boundary k, and all are "outer". The holes follow, whole."""
    outline = np.asarray(domain.polygon, float)
    # OpenCASCADE's tolerances are absolute, so it meshes a copy of about unit size. Powers of 2 scale exactly.
    scale = 2.0 ** np.round(np.log2(np.ptp(outline, axis=0).max() or 1.0))

    def scaled(ring: Any) -> list:
        return (np.asarray(ring, float) / scale).tolist()

    regions = {name: scaled(ring) for name, ring in domain.regions.items()}
    shape = polygon_geometry(scaled(outline), [scaled(hole) for hole in domain.holes], regions)
    mesh = generate(shape, (domain.maxh or np.ptp(outline, axis=0).max() / 4) / scale)
    arrays = first_mesh_from_vol(to_vol(mesh), curved=False).arrays
    points = arrays.points * scale

    region_numbers = np.zeros(arrays.cell_parts.max() + 1, int)
    for group in arrays.regions:
        region_numbers[list(group.parts)] = list(regions).index(group.name) + 1 if group.name else 0

    if (outline[0] == outline[-1]).all():
        outline = outline[:-1]
    lines = [shapely.LineString(side) for side in zip(outline, np.roll(outline, -1, axis=0), strict=True)]
    lines += [shapely.LinearRing(hole) for hole in domain.holes]
    middles = shapely.points(points[arrays.facets].mean(axis=1))
    facet, line = shapely.STRtree(lines).query_nearest(middles, max_distance=1e-7 * scale, all_matches=False)
    names = ["outer"] * len(outline) + [f"hole{index + 1}" for index in range(len(domain.holes))]
    return assemble_mesh(
        points,
        Tagged(arrays.cells, region_numbers[arrays.cell_parts], dict(enumerate(regions, start=1))),
        Tagged(arrays.facets[facet], line + 1, dict(enumerate(names, start=1))),
    )


def _from_file(path: Path, maxh: float | None) -> FirstMesh:
    suffix = _SAME_FORMAT.get(path.suffix.lower(), path.suffix.lower())
    try:
        content = read_bytes(path, MAX_FILE_BYTES)
    except InputError as error:
        raise InputError(f"domain.file: {error}") from None
    try:
        if suffix == ".msh":
            return FirstMesh(read_gmsh(content))
        text = decode(content)
        if suffix == ".geo" and "algebraic3d" not in text and _GMSH_SCRIPT.search(text):
            raise InputError(
                "this is a Gmsh script, not a netgen geometry. Mesh it first, with "
                f"'gmsh -2 {path.name}' (-3 for a solid), and give the .msh file."
            )
        if not _looks_complete(text, suffix):
            raise InputError(f"the file is truncated, or is not a {suffix} file.")
        return first_mesh_from_vol(_run_mesher(text, suffix, maxh), text if suffix == ".in2d" else None)
    except InputError as error:
        raise InputError(f"domain.file: {path}: {error}") from None


def _looks_complete(text: str, suffix: str) -> bool:
    if suffix != ".vol" or "endmesh" in text:
        return bool(re.search(_CLOSING.get(suffix, ""), text))
    # Older files have no last word. Their points come after their cells.
    points = re.search(r"^points\s+(\d+)\s*\n", text, re.MULTILINE)
    return points is not None and text.count("\n", points.end()) >= int(points[1])


def _run_mesher(text: str, suffix: str, maxh: float | None) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "source" + suffix), Path(folder, "result.vol")
        source.write_text(text.rstrip("\n") + "\n", encoding="utf-8")
        done = subprocess.run(
            [sys.executable, "-m", f"{__package__}.mesher", source, result, str(maxh or 0)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
        if (refusal := result.with_suffix(".refusal")).exists():
            raise InputError(refusal.read_text(encoding="utf-8"))
        if done.returncode:
            said = decode(done.stderr).strip().rpartition("\n")[2][-200:]
            raise InputError(f"netgen could not read or mesh it. It may be truncated or damaged. {said}".strip())
        return result.read_bytes()
