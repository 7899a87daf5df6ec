"""A problem file with its overrides, as the objects that the loop takes."""

import copy
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..domain import Domain
from ..errors import InputError, require_choice, unknown
from ..options import Options
from ..problem import Problem
from .schema import AdaptTable, OutputTable, ProblemFile, ProblemTable, validated
from .toml import parse_toml, read_toml

EXAMPLES = Path(__file__).parents[1] / "examples"

# The table of each key that the Python API names without one.
_TABLE_OF = dict.fromkeys(ProblemTable.model_fields, "problem.") | dict.fromkeys(AdaptTable.model_fields, "adapt.")

KeyPath = tuple[str, ...]


@dataclass(frozen=True)
class Settings:
    """`tables` is the resolved file: it has every default, and an absolute path."""

    tables: dict[str, Any]
    domain: Domain
    problem: Problem
    options: Options
    output: OutputTable


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}


def locate(problem: str | Path, base: Path = Path()) -> Path:
    """The file of a problem that is given by its path, relative to `base`, or by a built-in name."""
    path = base / problem
    if path.is_file() or path.is_fifo():
        return path
    if str(problem) in examples():
        return examples()[str(problem)]
    if path.is_dir():
        raise InputError(f"{path}: is a directory, not a problem file.")
    raise InputError(f"there is no file {str(path)!r}, and it is an {unknown('built-in problem', problem, examples())}")


def read_settings(path: Path, overrides: Iterable[tuple[KeyPath, Any]] = ()) -> Settings:
    tables = read_toml(path)
    if "grid" in tables and isinstance(tables.get("problem"), str):
        raise InputError(f"{path}: is a sweep file, not a problem file. Give it to 'sweep', or to 'sweep --check'.")
    for key, value in overrides:
        table = tables
        for name in key[:-1]:
            if not isinstance(table.setdefault(name, {}), dict):
                raise InputError(f"{'.'.join(key)}: cannot be set, because {name} is not a table.")
            table = table[name]
        table[key[-1]] = copy.deepcopy(value)
    return settings_from(tables, path.parent)


def settings_from(given: dict[str, Any], base: Path) -> Settings:
    file = validated(ProblemFile, given)
    if file.domain.file is not None:
        file.domain.file = str((base / Path(file.domain.file).expanduser()).absolute())
    tables = file.model_dump(exclude_none=True)
    faults = []

    def attempt(make: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            return make(*arguments, **keywords)
        except InputError as error:
            faults.append(with_tables(str(error)))

    solver = {"solver": file.solver.kind, "solver_options": file.solver.options}
    domain = attempt(Domain, **tables["domain"])
    problem = attempt(Problem, **tables["problem"], boundary=tables.get("boundary", {}), exact=tables.get("exact"))
    options = attempt(Options, **tables["adapt"], **solver, errors=file.output.errors)
    attempt(require_choice, "output.fields", file.output.fields, ("last", "all", "none"))
    if faults:
        raise InputError("\n".join(faults))
    return Settings(tables, domain, problem, options, file.output)


def with_indicator(settings: Settings, indicator: str) -> Settings:
    tables = settings.tables | {"adapt": settings.tables["adapt"] | {"indicator": indicator}}
    return replace(settings, tables=tables, options=replace(settings.options, indicator=indicator))


def with_tables(message: str) -> str:
    """Name each key at the start of a line as a problem file does."""
    message = re.sub(r"(?m)^solver:", "solver.kind:", message)
    return re.sub(r"(?m)^\w+(?=[:.])", lambda key: _TABLE_OF.get(key[0], "") + key[0], message)


def key_path(key: str) -> KeyPath:
    """Split TABLE.KEY at its dots. A part may be in quotes."""
    parts = tuple(quoted or bare.strip() for quoted, bare in re.findall(r'"([^"]*)"|([^."]+)', key))
    if len(parts) < 2:
        example = f"{_TABLE_OF[key]}{key}" if key in _TABLE_OF else "problem.alpha"
        raise InputError(f"{key}: give the table too, as in {example}.")
    return parts


def parse_assignment(assignment: str) -> tuple[KeyPath, Any]:
    """TABLE.KEY=VALUE, where a value that is not TOML is text. A PETSc flag needs no value."""
    key, equals, text = assignment.partition("=")
    if not equals and key.startswith("solver.options."):
        text = "true"
    elif not equals:
        raise InputError(f"--set {assignment}: expected TABLE.KEY=VALUE.")
    try:
        parsed = parse_toml(f"value = {text}")
    except (tomllib.TOMLDecodeError, RecursionError):
        parsed = {}
    return key_path(key.strip()), parsed["value"] if list(parsed) == ["value"] else text.strip()


def flattened(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tables.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
