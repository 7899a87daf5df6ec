"""Users' mesh and geometry files."""

import gzip
import io
import json
import re
import subprocess
import tempfile
import warnings
import zlib
from collections.abc import Callable
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.subprocesses import python_module
from ..common.text import decode, decode_numbers, read_bytes
from ..inputs.choices import Box, choices
from ..inputs.domain import Domain, format_of
from .arrays import FirstMesh
from .finishing import placed, placed_assembly, true_to_geometry
from .formats import exchange
from .formats.abaqus import read_abaqus
from .formats.elements import Elements, as_mesh
from .formats.fluent import is_fluent, read_fluent
from .formats.gmsh import read_gmsh
from .formats.stl import read_stl, volume_of
from .frames import UNCHANGED, Frame
from .mesher import WAS_READ
from .solids import Solids
from .vol import first_mesh_from_vol

MAX_FILE_BYTES = 2_000_000_000
_GMSH_SCRIPT = re.compile(
    r"\b(Point|Line|Circle|Rectangle|Disk|Box|Sphere|Surface|SetFactory)\s*\(|\b(Include|Merge)\s+\""
)
# What a complete file has near its end.
_CLOSING = {".step": r"END-ISO-10303-21", ".iges": r"T *0*1\s*$", ".geo": r"\btlo\b"}
# Each takes a file's content and its path.
_MESH_READERS: dict[str, Callable[[bytes, Path], Elements]] = {
    ".msh": lambda content, _: (read_fluent if is_fluent(content) else read_gmsh)(content),
    ".inp": lambda content, _: read_abaqus(decode_numbers(content)),
    ".bdf": lambda content, _: exchange.read_nastran(content),
    ".mesh": lambda content, path: exchange.read_medit(content, binary=path.suffix.lower() == ".meshb"),
    **dict.fromkeys([".vtk", ".vtu", ".xdmf"], exchange.read_elements),
}


def read_mesh(domain: Domain) -> FirstMesh:
    path = Path(domain.file or "")
    suffix = format_of(path)
    try:
        content = read_bytes(path, MAX_FILE_BYTES)
    except InputError as error:
        raise InputError(f"domain.file: {error}") from None
    try:
        if not content:
            raise InputError("the file is empty. It may have been truncated.")
        if suffix in _MESH_READERS:
            return placed(FirstMesh(as_mesh(_elements(content, path))), domain.scale, domain.contact)
        if suffix == ".stl":
            return _mesh_surface(read_stl(content), domain)
        text = decode(_unzipped(content) if content.startswith(b"\x1f\x8b") else content)
        if suffix == ".geo" and "algebraic3d" not in text and _GMSH_SCRIPT.search(text):
            raise InputError(
                "this is a Gmsh script, not a netgen geometry. Mesh it first, with "
                f"'gmsh -2 {path.name}' (-3 for a solid), and give the .msh file."
            )
        if not _looks_complete(text, suffix):
            raise InputError(f"the file is truncated, or is not a {suffix} file.")
        vol, report = _run_mesher((text.rstrip("\n") + "\n").encode(), suffix, domain)
        frame = Frame.from_record(report["frame"]) if "frame" in report else UNCHANGED
        first = first_mesh_from_vol(vol, text if suffix == ".in2d" else None, frame=frame)
        first = true_to_geometry(first) if suffix == ".vol" else replace(first, colours=report.get("colours", {}))
        if "solids" in report:
            return placed_assembly(first, domain.scale, domain.contact, Solids.from_record(report["solids"]))
        return placed(first, domain.scale, domain.contact, parts_are_solids=domain.has_solids)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith("domain.") else f"domain.file: {path}: {error}") from None


def _mesh_surface(triangles: np.ndarray, domain: Domain) -> FirstMesh:
    np.save(buffer := io.BytesIO(), triangles)
    vol, report = _run_mesher(buffer.getvalue(), ".npy", domain)
    first = first_mesh_from_vol(vol, curved=False, frame=Frame.from_record(report["frame"]))
    return placed(replace(first, surface=triangles, sizes=(volume_of(triangles),)), domain.scale, domain.contact)


def _elements(content: bytes, path: Path) -> Elements:
    try:
        return _MESH_READERS[format_of(path)](content, path)
    except InputError:
        raise
    except Exception as error:  # A parser meets bad input with any exception.
        raise InputError(
            f"it could not be read ({type(error).__name__}: {str(error)[:200]}). It may be truncated, "
            "have a number with a decimal comma, or use a part of its format that is not supported."
        ) from None


def _unzipped(content: bytes) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the archive is truncated or damaged ({error}).") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"unpacked, it is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    return content


def _looks_complete(text: str, suffix: str) -> bool:
    if suffix != ".vol" or "endmesh" in text:
        return bool(re.search(_CLOSING.get(suffix, ""), text))
    # Older files have no last word. Their points come after their cells.
    points = re.search(r"^points\s+(\d+)\s*\n", text, re.MULTILINE)
    return points is not None and text.count("\n", points.end()) >= int(points[1])


def _run_mesher(content: bytes, suffix: str, domain: Domain) -> tuple[bytes, dict[str, Any]]:
    scale, regions = domain.scale or 1, choices("regions", domain.regions)
    boxes = {name: astuple(choice) for name, choice in regions.items() if isinstance(choice, Box)}
    settings = [domain.maxh and domain.maxh / scale, domain.contact, scale, boxes]
    with tempfile.TemporaryDirectory() as folder:
        source, again, result = (Path(folder, name) for name in ("source" + suffix, "again.step", "result.vol"))

        def run(module: str, *arguments: object) -> subprocess.CompletedProcess:
            command = python_module(f"{__package__}.{module}", *arguments)
            return subprocess.run(**command, cwd=folder, capture_output=True, check=False)

        def mesh(file: Path) -> subprocess.CompletedProcess:
            done = run("mesher", file, result, json.dumps([*settings, True]))
            if done.returncode and file.with_suffix(WAS_READ).exists():
                return run("mesher", file, result, json.dumps([*settings, False]))
            return done

        source.write_bytes(content)
        done = mesh(source)
        if done.returncode and suffix in (".step", ".iges") and not run("rewriting", source, again).returncode:
            done = mesh(again)
        if done.returncode:
            said = decode(done.stderr).strip().rpartition("\n")[2][-200:]
            raise InputError(f"netgen could not read or mesh it. It may be truncated or damaged. {said}".strip())
        report = json.loads(result.with_suffix(".json").read_text())
        if "refusal" in report:
            raise InputError(report["refusal"])
        for message in report["warnings"]:
            warnings.warn(f"domain.file: {message}", stacklevel=2)
        return result.read_bytes(), report
