"""An output directory: what it holds, and who may write to it."""

import json
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..inputs.companions import companions
from ..inputs.settings import Settings, flattened, names_a_file, table_with
from ..inputs.toml import read_toml
from ..inputs.values import Tables
from .problem_text import problem_text
from .writing import FORMAT_VERSION, replacing, write_text

HISTORY = "history.csv"
SUMMARY = "summary.json"
PROBLEM = "problem.toml"
FIELDS = "solution.pvd"
REPORT = "report.html"
ACTUATORS = "actuators.csv"
SCHEDULE = "schedule.csv"
ONE_SCHEDULE = "one-schedule.csv"
CURVES = "curves.csv"
DRAWING = "actuators.dxf"
LAYOUT = "layout.toml"
CHECKPOINT = Path("checkpoint", "level.npz")
# Beside it, the fields of a subdivided level. The star stands for the level's number.
FINE_FIELDS = "level*.h5"
# The files of a sweep.
MANIFEST = "sweep.json"
TABLE = "sweep.csv"
# The folder with the copy of a user's mesh or geometry file.
_DOMAIN = "domain"
# The folder with the copies of data files. Each field has a folder of its own name in it.
_DATA = "data"
_RUN_FILES = (
    SUMMARY,
    HISTORY,
    ACTUATORS,
    PROBLEM,
    FIELDS,
    REPORT,
    "solution",
    "checkpoint",
    _DOMAIN,
)
# Pictures that a report may have drawn, as PNG or PDF.
FIGURES = (
    "control",
    "support",
    "sets",
    "state",
    "adjoint",
    "mesh",
    "indicator",
    "actuators",
    "misfit",
    "outline",
    "power",
    "convergence",
    "effectivity",
    "times",
    "tradeoff",
    "controls",
    "surface",
    "states",
    "drawing",
)
_PICTURES = tuple(name + suffix for name in FIGURES for suffix in (".png", ".pdf"))
_PICTURES_IN_TIME = ("curves.png", "curves.pdf")


def default_directory(file: Path, command: str | None = None) -> Path:
    """A simulation has a directory of its own, so that the same file can then be solved."""
    ending = "simulation" if command == "simulate" else "results"
    return Path(f"{file.stem}-{ending}")


def holds_run(directory: Path) -> bool:
    """Return whether a directory holds a run.

    One that does not is refused if a run would replace any of its files.
    """
    if (directory / CHECKPOINT).exists() or _is_ours(directory / SUMMARY, "levels"):
        return True
    _require_absent(directory, "run", (*_RUN_FILES, *_PICTURES, MANIFEST))
    return False


def require_room_for_sweep(directory: Path) -> None:
    """Refuse a directory in which a sweep would replace files that no sweep wrote."""
    if not _is_ours(directory / MANIFEST, "cases"):
        _require_absent(directory, "sweep", (SUMMARY, MANIFEST, TABLE, REPORT, *_PICTURES))


def _is_ours(path: Path, key: str) -> bool:
    """Return whether a JSON file has our format and `key`. Other programs use its name too."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    return isinstance(record, dict) and {"format_version", key} <= record.keys()


def _require_absent(directory: Path, kind: str, names: Iterable[str]) -> None:
    taken = [name for name in names if (directory / name).exists()]
    if taken:
        raise InputError(
            f"--out: {directory} holds no {kind}, but has {', '.join(taken)}. "
            "Choose another directory."
        )


def is_sweep(directory: Path) -> bool:
    """Return True for a sweep's directory and False for a run's. Anything else is refused."""
    if not directory.exists():
        raise InputError(f"{directory}: does not exist.")
    if not directory.is_dir():
        raise InputError(f"{directory}: is not a directory.")
    if (directory / MANIFEST).is_file():
        return True
    if (directory / SUMMARY).is_file():
        return False
    message = f"{directory}: holds neither a run ({SUMMARY}) nor a sweep ({MANIFEST})."
    if any(directory.glob(f"*/{SUMMARY}")):
        message += " If its runs are a sweep's, run sweep --collect first."
    raise InputError(message)


def require_run(directory: Path) -> Path:
    if is_sweep(directory):
        raise InputError(f"{directory}: holds a sweep. Give the directory of one of its cases.")
    return directory


def clear_results(directory: Path) -> None:
    """Remove what a run computed, and nothing else. The summary stays, as the sign of a run."""
    for name in ("checkpoint", "solution"):
        shutil.rmtree(directory / name, ignore_errors=True)
    for name in (HISTORY, ACTUATORS, FIELDS, REPORT, *_PICTURES):
        (directory / name).unlink(missing_ok=True)


def workshop_files(tables: Mapping[str, Any]) -> set[str]:
    """Return the names of the files that only some problems' runs write, and this one's may."""
    drawing = tables.get("output", {}).get("drawing")
    names = {SCHEDULE, ONE_SCHEDULE, CURVES, *_PICTURES_IN_TIME} if "time" in tables else set()
    if "layout" in tables:
        return names | ({LAYOUT} if drawing == "none" else {LAYOUT, DRAWING})
    return names | {DRAWING} if drawing == "dxf" else names


def clear_workshop(directory: Path, settings: Settings, is_resumed: bool) -> None:
    """Remove what an earlier run wrote for the workshop, unless it is resumed and renews that."""
    renewed = workshop_files(settings.tables) if is_resumed else set()
    for name in _earlier_workshop_files(directory) - renewed:
        (directory / name).unlink(missing_ok=True)


def _earlier_workshop_files(directory: Path) -> set[str]:
    """Files of those names are a user's own, unless the directory's problem asks for them."""
    with suppress(InputError):
        return workshop_files(read_toml(directory / PROBLEM))
    return set()


def input_files(settings: Settings) -> dict[str, dict[Path, Path]]:
    """Return the files that the problem reads, by the key that names them.

    Each key has a mapping from the path of a copy, within a run's directory, to the original.
    """
    found = {}
    for key, (path, copy) in _copies(settings).items():
        if path.is_dir():
            fine = sorted((path / CHECKPOINT.parent).glob(FINE_FIELDS))
            names = [CHECKPOINT, *(each.relative_to(path) for each in fine)]
            found[key] = {copy / name: path / name for name in names}
        else:
            beside = {copy.parent / name: path.parent / name for name in companions(path)}
            found[key] = {copy: path} | beside
    return found


def _copies(settings: Settings) -> dict[str, tuple[Path, Path]]:
    """Return the original's path and its copy's, for each key that names a file or a run."""
    found = {}
    for key, value in flattened(settings.tables):
        if not names_a_file(key, value):
            continue
        original = Path(str(value))
        tables = key.split(".")[:-1]
        folder = Path(_DATA) if key == "problem.sensors" else Path(*tables)
        copy = folder if original.is_dir() else folder / original.name
        found[key] = (original, copy)
    return found


def portable_tables(settings: Settings) -> Tables:
    """Return the resolved problem, with the directory's own copies in place of its files."""
    tables = deepcopy(settings.tables)
    for key, (_, copy) in _copies(settings).items():
        table, name = table_with(tables, key)
        table[name] = copy.as_posix()
    return tables


def require_room_for_inputs(directory: Path, settings: Settings, is_run: bool) -> None:
    """Refuse a run whose results would replace its inputs, or whose copies a user's files."""
    for name in sorted(workshop_files(settings.tables) - _earlier_workshop_files(directory)):
        if (directory / name).exists():
            raise InputError(
                f"--out: {directory} has a {name} that no run wrote. Choose another directory."
            )
    results = [(directory / name).resolve() for name in (str(CHECKPOINT), *_PICTURES)]
    for key, files in input_files(settings).items():
        for copy, original in files.items():
            if original.resolve() in results:
                raise InputError(
                    f"{key}: is a result in {directory}, which this run would replace. "
                    "Give another --out."
                )
            if is_run or not (directory / copy).exists():
                continue
            if (directory / copy).resolve() != original.resolve():
                _require_absent(directory, "run", [str(copy)])


def write_problem(directory: Path, settings: Settings) -> None:
    """Write the resolved problem into a directory, with copies of the files that it reads."""
    _remove_partial_files(directory)
    for files in input_files(settings).values():
        for name, path in files.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            with path.open("rb") as original, replacing(directory / name) as copy:
                shutil.copyfileobj(original, copy)
    tables = problem_text(portable_tables(settings))
    write_text(directory / PROBLEM, f"# format_version = {FORMAT_VERSION}\n\n{tables}")


def _remove_partial_files(directory: Path) -> None:
    """Remove the files that a killed run was still writing."""
    for pattern in (".*.partial", "*/.*.partial", f"{_DATA}/**/.*.partial"):
        for path in list(directory.glob(pattern)):
            path.unlink()
