"""Users' mesh and geometry files."""

import gzip
import io
import json
import re
import subprocess
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.subprocesses import run_watched
from ..common.text import decode, decode_numbers, read_bytes
from ..common.warning import warn
from ..inputs.domain import Domain, format_of
from .arrays import FirstMesh
from .cutting import NO_CUTS, Cuts
from .finishing import placed, placed_assembly, true_to_geometry
from .formats import exchange
from .formats.abaqus import read_abaqus
from .formats.elements import Elements, as_mesh
from .formats.fluent import is_fluent, read_fluent
from .formats.gmsh import read_gmsh
from .formats.stl import read_stl, volume_of
from .frames import UNCHANGED, Frame
from .mesher import LABELS, WAS_READ
from .solids import Solids
from .vol import first_mesh_from_vol

MAX_FILE_BYTES = 2_000_000_000
_GMSH_SCRIPT = re.compile(
    r"\b(Point|Line|Circle|Rectangle|Disk|Box|Sphere|Surface|SetFactory)\s*\("
    r"|\b(Include|Merge)\s+\""
)
# What a complete file has near its end.
_CLOSING = {".step": r"END-ISO-10303-21", ".iges": r"T *0*1\s*$", ".geo": r"\btlo\b"}
# The formats that have names and colours.
_LABELLED = (".step", ".iges")
# Each takes a file's content and its path.
_MESH_READERS: dict[str, Callable[[bytes, Path], Elements]] = {
    ".msh": lambda content, _: (read_fluent if is_fluent(content) else read_gmsh)(content),
    ".inp": lambda content, _: read_abaqus(decode_numbers(content)),
    ".bdf": lambda content, _: exchange.read_nastran(content),
    ".mesh": lambda content, path: exchange.read_medit(
        content, binary=path.suffix.lower() == ".meshb"
    ),
    **dict.fromkeys([".vtk", ".vtu", ".xdmf"], exchange.read_elements),
}


def read_mesh(domain: Domain, cuts: Cuts = NO_CUTS) -> FirstMesh:
    """Only a CAD file takes `cuts`."""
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
            return placed(
                FirstMesh(as_mesh(_elements(content, path))), domain.scale, domain.contact
            )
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
        vol, report = _run_mesher((text.rstrip("\n") + "\n").encode(), suffix, domain, cuts)
        frame = Frame.from_record(report["frame"]) if "frame" in report else UNCHANGED
        first = first_mesh_from_vol(vol, text if suffix == ".in2d" else None, frame=frame)
        first = (
            true_to_geometry(first)
            if suffix == ".vol"
            else replace(first, colours=report.get("colours", {}))
        )
        if "solids" in report:
            return placed_assembly(
                first, domain.scale, domain.contact, Solids.from_record(report["solids"])
            )
        return placed(first, domain.scale, domain.contact, parts_are_solids=domain.has_solids)
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith("domain.") else f"domain.file: {path}: {error}"
        ) from None


def _mesh_surface(triangles: np.ndarray, domain: Domain) -> FirstMesh:
    buffer = io.BytesIO()
    np.save(buffer, triangles)
    vol, report = _run_mesher(buffer.getvalue(), ".npy", domain, NO_CUTS)
    first = first_mesh_from_vol(vol, curved=False, frame=Frame.from_record(report["frame"]))
    return placed(
        replace(first, surface=triangles, sizes=(volume_of(triangles),)),
        domain.scale,
        domain.contact,
    )


def _elements(content: bytes, path: Path) -> Elements:
    try:
        return _MESH_READERS[format_of(path)](content, path)
    except InputError:
        raise
    except Exception as error:  # A parser meets bad input with any exception.
        raise InputError(
            f"it could not be read ({type(error).__name__}: {str(error)[:200]}). "
            "It may be truncated, have a number with a decimal comma, "
            "or use a part of its format that is not supported."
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


def _run_mesher(
    content: bytes, suffix: str, domain: Domain, cuts: Cuts
) -> tuple[bytes, dict[str, Any]]:
    """The .vol file that the mesher's process makes of a file's content, and its report."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = folder / f"source{suffix}"
        result = folder / "result.vol"
        source.write_bytes(content)
        label_fault = _write_labels(source, domain)
        done = _mesh_file(source, result, domain, cuts)
        if done.returncode and suffix in _LABELLED:
            rewritten = folder / "rewritten.step"
            if not _run("xcaf", source, rewritten).returncode:
                source.with_suffix(LABELS).rename(rewritten.with_suffix(LABELS))
                done = _mesh_file(rewritten, result, domain, cuts)
        if done.returncode:
            said = _last_words(done)
            raise InputError(
                f"netgen could not read or mesh it. It may be truncated or damaged. {said}".strip()
            )
        report = json.loads(result.with_suffix(".json").read_text())
        if "refusal" in report:
            raise InputError(report["refusal"])
        if label_fault is not None:
            warn(
                "domain",
                "domain.file: OpenCASCADE could not read its names and colours, so they are left "
                f"out. {label_fault}".strip(),
            )
        for code, message in report["warnings"]:
            warn(code, f"domain.file: {message}")
        return result.read_bytes(), report


def _run(module: str, source: Path, *arguments: object) -> subprocess.CompletedProcess:
    return run_watched(
        source.parent, "reading the domain's file", f"{__package__}.{module}", source, *arguments
    )


def _last_words(done: subprocess.CompletedProcess) -> str:
    return decode(done.stderr).strip().rpartition("\n")[2][-200:]


def _write_labels(source: Path, domain: Domain) -> str | None:
    """Put the file's names and colours beside it.

    If it should have some and they cannot be read, return what their reader said.
    """
    path = source.with_suffix(LABELS)
    done = _run("xcaf", source, path) if source.suffix in _LABELLED else None
    fault = _last_words(done) if done and done.returncode else None
    labels = json.loads(path.read_text()) if path.exists() and fault is None else []
    # Problem files for 0.2.0, which lost the names inside an assembly's parts, give those names
    # again themselves.
    for label in labels:
        if label["name"] in (domain.regions if label["dim"] == 3 else domain.boundaries):
            label["name"] = None
    path.write_text(json.dumps(labels))
    return fault


def _mesh_file(
    source: Path, result: Path, domain: Domain, cuts: Cuts
) -> subprocess.CompletedProcess:
    """If netgen crashes while it makes our coarse mesh, it tries again with its own settings."""
    scale = domain.scale or 1
    maxh = None if domain.maxh is None else domain.maxh / scale
    settings = [maxh, domain.contact, scale, cuts.as_record()]
    done = _run("mesher", source, result, json.dumps([*settings, True]))
    if done.returncode and source.with_suffix(WAS_READ).exists():
        return _run("mesher", source, result, json.dumps([*settings, False]))
    return done
