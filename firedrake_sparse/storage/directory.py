"""An output directory: what it holds, and who may write to it."""

import json
import shutil
from collections.abc import Iterable
from copy import deepcopy
from pathlib import Path

import tomli_w

from ..common.errors import InputError
from ..inputs.companions import companions
from ..inputs.settings import Settings, flattened, names_a_file, table_with
from ..inputs.values import Tables
from .writing import FORMAT_VERSION, replacing, write_text

HISTORY, SUMMARY, PROBLEM, FIELDS, REPORT = (
    "history.csv",
    "summary.json",
    "problem.toml",
    "solution.pvd",
    "report.html",
)
ACTUATORS = "actuators.csv"
MANIFEST, TABLE = "sweep.json", "sweep.csv"
CHECKPOINT = Path("checkpoint", "level.npz")
# The copy of a user's mesh or geometry file is in the first. Each field's is in a folder of its name in the second.
_DOMAIN, _DATA = "domain", "data"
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
    *("control", "support", "sets", "state", "adjoint", "mesh", "indicator"),
    *("actuators", "misfit", "outline", "power"),
    *("convergence", "effectivity", "times", "tradeoff", "controls"),
)
_PICTURES = tuple(name + suffix for name in FIGURES for suffix in (".png", ".pdf"))


def default_directory(file: Path) -> Path:
    return Path(f"{file.stem}-results")


def holds_run(directory: Path) -> bool:
    """Refuses a directory in which a run would replace files that no run wrote."""
    if (directory / CHECKPOINT).exists() or _is_ours(directory / SUMMARY, "levels"):
        return True
    _require_absent(directory, "run", (*_RUN_FILES, *_PICTURES, MANIFEST))
    return False


def require_room_for_sweep(directory: Path) -> None:
    """Refuses a directory in which a sweep would replace files that no sweep wrote."""
    if not _is_ours(directory / MANIFEST, "cases"):
        _require_absent(directory, "sweep", (SUMMARY, MANIFEST, TABLE, REPORT, *_PICTURES))


def _is_ours(path: Path, key: str) -> bool:
    """Other programs use these names too."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    return isinstance(record, dict) and {"format_version", key} <= record.keys()


def _require_absent(directory: Path, kind: str, names: Iterable[str]) -> None:
    if taken := [name for name in names if (directory / name).exists()]:
        raise InputError(
            f"--out: {directory} holds no {kind}, but has {', '.join(taken)}. Choose another directory."
        )


def is_sweep(directory: Path) -> bool:
    """False for a run. Anything else is refused."""
    if not directory.is_dir():
        raise InputError(
            f"{directory}: {'is not a directory' if directory.exists() else 'does not exist'}."
        )
    if (directory / MANIFEST).is_file():
        return True
    if (directory / SUMMARY).is_file():
        return False
    hint = (
        " If its runs are a sweep's, run sweep --collect first."
        if any(directory.glob(f"*/{SUMMARY}"))
        else ""
    )
    raise InputError(
        f"{directory}: holds neither a run ({SUMMARY}) nor a sweep ({MANIFEST}).{hint}"
    )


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


def input_files(settings: Settings) -> dict[str, dict[Path, Path]]:
    """By the key that names them: the files that the problem reads, each after the path of a run's copy."""
    found = {}
    for key, (path, copy) in _copies(settings).items():
        if path.is_dir():
            found[key] = {copy / CHECKPOINT: path / CHECKPOINT}
        else:
            found[key] = {copy: path} | {
                copy.parent / name: path.parent / name for name in companions(path)
            }
    return found


def _copies(settings: Settings) -> dict[str, tuple[Path, Path]]:
    found = {}
    for key, value in flattened(settings.tables):
        if names_a_file(key, value):
            path, folder = (
                Path(str(value)),
                Path(_DATA) if key == "problem.sensors" else Path(*key.split(".")[:-1]),
            )
            found[key] = path, folder if path.is_dir() else folder / path.name
    return found


def portable_tables(settings: Settings) -> Tables:
    """The resolved problem, naming the directory's own copies of its files."""
    tables = deepcopy(settings.tables)
    for key, (_, copy) in _copies(settings).items():
        table, name = table_with(tables, key)
        table[name] = copy.as_posix()
    return tables


def require_room_for_inputs(directory: Path, settings: Settings, is_run: bool) -> None:
    """A run's copies must replace no file of a user's, and its results no input of its own."""
    for key, files in input_files(settings).items():
        for copy, original in files.items():
            if original.resolve() in [
                (directory / name).resolve() for name in (str(CHECKPOINT), *_PICTURES)
            ]:
                raise InputError(
                    f"{key}: is a result in {directory}, which this run would replace. Give another --out."
                )
            if (
                not is_run
                and (directory / copy).exists()
                and (directory / copy).resolve() != original.resolve()
            ):
                _require_absent(directory, "run", [str(copy)])


def write_problem(directory: Path, settings: Settings) -> None:
    for stale in (
        *directory.glob(".*.partial"),
        *directory.glob("*/.*.partial"),
        *directory.glob(f"{_DATA}/**/.*.partial"),
    ):
        stale.unlink()
    for files in input_files(settings).values():
        for name, path in files.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            with path.open("rb") as original, replacing(directory / name) as copy:
                shutil.copyfileobj(original, copy)
    write_text(
        directory / PROBLEM,
        f"# format_version = {FORMAT_VERSION}\n\n{tomli_w.dumps(portable_tables(settings))}",
    )
