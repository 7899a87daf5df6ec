"""Users' mesh and geometry files."""

import json
import re
import subprocess
import tempfile
from pathlib import Path

from ..errors import InputError
from ..subprocesses import python_module
from ..text import decode, read_bytes
from .arrays import FirstMesh
from .frames import Frame
from .gmsh import read_gmsh
from .vol import first_mesh_from_vol

MAX_FILE_BYTES = 2_000_000_000
_GMSH_SCRIPT = re.compile(
    r"\b(Point|Line|Circle|Rectangle|Disk|Box|Sphere|Surface|SetFactory)\s*\(|\b(Include|Merge)\s+\""
)
# What a complete file has near its end.
_CLOSING = {".step": r"END-ISO-10303-21", ".iges": r"T *0*1\s*$", ".geo": r"\btlo\b"}
_SAME_FORMAT = {".stp": ".step", ".igs": ".iges"}


def read_mesh(path: Path, maxh: float | None) -> FirstMesh:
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
        vol, frame = _run_mesher(text, suffix, maxh)
        return first_mesh_from_vol(vol, text if suffix == ".in2d" else None, frame=frame)
    except InputError as error:
        raise InputError(f"domain.file: {path}: {error}") from None


def _looks_complete(text: str, suffix: str) -> bool:
    if suffix != ".vol" or "endmesh" in text:
        return bool(re.search(_CLOSING.get(suffix, ""), text))
    # Older files have no last word. Their points come after their cells.
    points = re.search(r"^points\s+(\d+)\s*\n", text, re.MULTILINE)
    return points is not None and text.count("\n", points.end()) >= int(points[1])


def _run_mesher(text: str, suffix: str, maxh: float | None) -> tuple[bytes, Frame]:
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "source" + suffix), Path(folder, "result.vol")
        source.write_text(text.rstrip("\n") + "\n", encoding="utf-8")
        done = subprocess.run(
            **python_module(f"{__package__}.mesher", source, result, maxh or 0),
            cwd=folder,
            capture_output=True,
            check=False,
        )
        if (refusal := result.with_suffix(".refusal")).exists():
            raise InputError(refusal.read_text(encoding="utf-8"))
        if done.returncode:
            said = decode(done.stderr).strip().rpartition("\n")[2][-200:]
            raise InputError(f"netgen could not read or mesh it. It may be truncated or damaged. {said}".strip())
        if not (placed := result.with_suffix(".frame")).exists():
            return result.read_bytes(), Frame()
        origin, scale = json.loads(placed.read_text())
        return result.read_bytes(), Frame(tuple(origin), scale)
