"""A problem file with its overrides, as the objects that the loop takes."""

import copy
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

from ..common.errors import InputError, unknown
from .choices import with_values
from .domain import Domain
from .expressions import WORD
from .keys import Reading
from .options import DEFAULT_MARKING, DEFAULT_THETA, Options, Output, require_suited
from .problem import Problem
from .schema import KEYS, ProblemFile, keywords_of, validated
from .scope import Derived, scope_of
from .toml import parse_toml, read_toml
from .values import Tables, Value

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

EXAMPLES = Path(__file__).parents[1] / "examples"

# The path in a file of each key that Python names without a table.
_PATH_OF = {
    each.name: f"{table}.{name}"
    for table in ("problem", "adapt", "solver")
    for name, each in KEYS[table].items()
}

# Those that `Problem` takes whole.
_OWN_TABLES = ("boundary", "exact", "parameters", "data")
KeyPath = tuple[str, ...]
R = TypeVar("R", bound="DataclassInstance")


@dataclass(frozen=True)
class Settings:
    """`tables` is the resolved file: it has every default, and an absolute path."""

    tables: Tables
    domain: Domain
    problem: Problem
    options: Options
    output: Output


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
    raise InputError(
        f"there is no file {str(path)!r}, and it is an {unknown('built-in problem', problem, examples())}"
    )


def read_settings(path: Path, overrides: Iterable[tuple[KeyPath, Value]] = ()) -> Settings:
    tables = read_toml(path)
    if "grid" in tables and isinstance(tables.get("problem"), str):
        raise InputError(
            f"{path}: is a sweep file, not a problem file. Give it to 'sweep', or to 'sweep --check'."
        )
    own, overrides = tables.get("parameters", {}), list(overrides)
    declared = list(own) if isinstance(own, dict) else []
    prices = {("problem", "beta"), ("problem", "budget")}
    if prices & dict(overrides).keys() and isinstance(
        tables.get("problem"), dict
    ):  # Either replaces the other.
        tables["problem"] = {
            name: value
            for name, value in tables["problem"].items()
            if ("problem", name) not in prices
        }
    for key, value in overrides:
        table = tables
        for name in key[:-1]:
            if not isinstance(inner := table.setdefault(name, {}), dict):
                raise InputError(f"{'.'.join(key)}: cannot be set, because {name} is not a table.")
            table = inner
        table[key[-1]] = copy.deepcopy(value)
    words = set(WORD.findall(" ".join(str(value) for _, value in flattened(tables))))
    for name in (key[1] for key, _ in overrides if key[0] == "parameters"):
        if name not in (*declared, *words):
            raise InputError(
                f"parameters.{name}: nothing uses it. It is an {unknown('parameter', name, declared)}"
            )
    return settings_from(tables, path.parent)


def settings_from(given: Mapping[str, object], base: Path) -> Settings:
    scope = scope_of(given.get("parameters"), given.get("data"))
    tables, resolved = (
        validated(ProblemFile, given, Reading(scope, resolve)).model_dump(exclude_none=True)
        for resolve in (False, True)
    )
    for each in (tables, resolved):
        for key, value in list(flattened(each)):
            if names_a_file(key, value):
                table, name = table_with(each, key)
                table[name] = str((base / Path(str(value)).expanduser()).absolute())
    if "parameters" in tables:
        tables["parameters"] = {
            name: value.text if isinstance(value, Derived) else value
            for name, value in scope.parameters.items()
        }
    for kind in resolved["domain"].keys() & {"boundaries", "regions"}:
        resolved["domain"][kind] = {
            name: with_values(each, scope) for name, each in resolved["domain"][kind].items()
        }
    faults = []

    def attempt(record: type[R], **more: object) -> R | None:
        try:
            return record(**keywords_of(record, resolved), **more)
        except InputError as error:
            faults.append(with_tables(str(error)))
            return None

    domain = attempt(Domain)
    problem = attempt(Problem, **{name: resolved[name] for name in _OWN_TABLES if name in resolved})
    options, output = attempt(Options), attempt(Output)
    if not (domain and problem and options and output):
        raise InputError("\n".join(faults))
    require_suited(options, problem)
    return _with_options(Settings(tables, domain, problem, options, output), options)


def with_indicator(settings: Settings, indicator: str) -> Settings:
    return _with_options(settings, replace(settings.options, indicator=indicator))


def with_marking_of(settings: Settings, stored: Tables) -> Settings:
    """Unless it names one, a run keeps a default marking that it began with, whatever its tolerances are now."""
    marking, theta = stored["adapt"]["marking"], stored["adapt"]["theta"]
    is_default = marking in (DEFAULT_MARKING, "predictive") and theta == DEFAULT_THETA
    if not is_default or (settings.options.marking, settings.options.theta) != (None, None):
        return settings
    return _with_options(settings, replace(settings.options, marking=str(marking)))


def _with_options(settings: Settings, options: Options) -> Settings:
    """The tables name the marking that the options lead to."""
    chosen: dict[str, Value | None] = {
        "marking": options.chosen_marking,
        "theta": options.chosen_theta,
        "indicator": options.indicator,
    }
    keys: dict[str, Value | None] = {**settings.tables["adapt"], **chosen}
    if isinstance(text := settings.tables["adapt"].get("theta"), str):  # It names a parameter.
        keys["theta"] = text
    adapt = {name: value for name in KEYS["adapt"] if (value := keys.get(name)) is not None}
    return replace(settings, tables=settings.tables | {"adapt": adapt}, options=options)


def with_tables(message: str) -> str:
    """Name each key at the start of a line as a problem file does."""
    return re.sub(
        r"(?m)^(?!solver\.)\w+(?=[:.])", lambda key: _PATH_OF.get(key[0], key[0]), message
    )


def names_a_file(key: str, value: object) -> bool:
    return isinstance(value, str) and bool(
        re.fullmatch(r"(domain|data\.\w+)\.file|problem\.sensors", key)
    )


def table_with(tables: Tables, key: str) -> tuple[dict[str, Value], str]:
    """The table that holds a key such as data.NAME.file, and its last part."""
    first, *inner, name = key.split(".")
    return cast(dict[str, Value], tables[first][inner[0]]) if inner else tables[first], name


def key_path(key: str) -> KeyPath:
    """Split TABLE.KEY at its dots. A part may be in quotes."""
    parts = tuple(quoted or bare.strip() for quoted, bare in re.findall(r'"([^"]*)"|([^."]+)', key))
    if len(parts) < 2:
        example = _PATH_OF.get(key, "problem.alpha")
        raise InputError(f"{key}: give the table too, as in {example}.")
    return parts


def parse_assignment(assignment: str) -> tuple[KeyPath, Value]:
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


def flattened(
    tables: Mapping[str, Value | Mapping[str, Value]], prefix: str = ""
) -> Iterator[tuple[str, Value]]:
    for name, value in tables.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
