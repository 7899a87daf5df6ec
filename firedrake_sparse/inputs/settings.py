"""A problem file with its overrides, as the objects that the loop takes."""

import copy
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ..common.errors import InputError, unknown
from .cad_units import in_units
from .choices import with_values
from .domain import Domain
from .expressions import WORD
from .faults import require_control
from .keys import Reading
from .load_cases import faults_of_shared
from .options import DEFAULT_MARKING, DEFAULT_THETA, Options, Output, require_suited
from .problem import Problem
from .schema import KEYS, ProblemFile, keywords_of, validated
from .scope import Scope, as_written, scope_of
from .simulations import tables_without_control, with_default_marking
from .toml import parse_toml, read_toml
from .transient import faults_of_constants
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

# The tables that `Problem` takes whole, each as one keyword.
_OWN_TABLES = (
    "boundary",
    "exact",
    "parameters",
    "data",
    "loads",
    "contacts",
    "probes",
    "units",
    "actuators",
    "layout",
    "limits",
    "cases",
    "time",
)
# No case can change these tables, and nor can time.
_SHARED_TABLES = ("domain", "data", "adapt")
# The keys whose value is a file's name if it is a text.
_FILE_KEYS = re.compile(r"domain\.file|data\.\w+\.file|problem\.sensors")
# The first word of a line's key. In "solver.options", it already is a table.
_KEY_AT_START_OF_LINE = re.compile(r"^(?!solver\.)\w+(?=[:.])", re.MULTILINE)
# One part of a dotted key, in quotes or bare.
_KEY_PART = re.compile(r'"([^"]*)"|([^."]+)')

# A key with its tables, such as ("problem", "alpha").
KeyPath = tuple[str, ...]
R = TypeVar("R", bound="DataclassInstance")


@dataclass(frozen=True)
class Settings:
    """All that a problem file says.

    `tables` is the file as a run stores it: with every default, and with absolute paths.
    `unused` lists the keys of the control that a simulation has left out of it.
    """

    tables: Tables
    domain: Domain
    problem: Problem
    options: Options
    output: Output
    unused: tuple[str, ...] = ()

    @property
    def command(self) -> str:
        """The command that runs it."""
        return "simulate" if self.problem.is_simulation else "solve"


def examples() -> dict[str, Path]:
    """Return the file of each built-in problem, by its name."""
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}


def locate(problem: str | Path, base: Path = Path()) -> Path:
    """Find a problem's file from its path, relative to `base`, or from a built-in name."""
    path = base / problem
    if path.is_file() or path.is_fifo():
        return path
    built_in = examples()
    if str(problem) in built_in:
        return built_in[str(problem)]
    if path.is_dir():
        raise InputError(f"{path}: is a directory, not a problem file.")
    advice = unknown("built-in problem", problem, built_in)
    raise InputError(f"there is no file {str(path)!r}, and it is an {advice}")


def read_settings(
    path: Path, overrides: Iterable[tuple[KeyPath, Value]] = (), command: str | None = None
) -> Settings:
    """Read a problem file, with the values of some keys replaced or added.

    For the `command` "solve" it must have a control, and for "simulate" any control is left out.
    """
    tables = read_toml(path)
    if "grid" in tables and isinstance(tables.get("problem"), str):
        raise InputError(
            f"{path}: is a sweep file, not a problem file. "
            "Give it to 'sweep', or to 'sweep --check'."
        )
    _override(tables, list(overrides))
    if command == "simulate":
        tables, unused = tables_without_control(tables)
        return replace(settings_from(tables, path.parent), unused=tuple(unused))
    settings = settings_from(tables, path.parent)
    if command == "solve":
        require_control(settings.problem)
    return settings


def _override(tables: dict[str, Any], overrides: list[tuple[KeyPath, Value]]) -> None:
    """Set keys in a file's tables. A new parameter must be used somewhere."""
    keys = [key for key, _ in overrides]
    parameters = tables.get("parameters")
    own_parameters = list(parameters) if isinstance(parameters, dict) else []

    # An override of β replaces the file's budget, and the other way round.
    sets_sparsity = ("problem", "beta") in keys or ("problem", "budget") in keys
    if sets_sparsity and isinstance(tables.get("problem"), dict):
        tables["problem"].pop("beta", None)
        tables["problem"].pop("budget", None)
    for key, value in overrides:
        _set_key(tables, key, value)

    all_values = " ".join(str(value) for _, value in flattened(tables))
    known = {*own_parameters, *WORD.findall(all_values)}
    for key in keys:
        if key[0] == "parameters" and key[1] not in known:
            advice = unknown("parameter", key[1], own_parameters)
            raise InputError(f"parameters.{key[1]}: nothing uses it. It is an {advice}")
        if key[0] == "parameters" and _is_set_in_every_case(key[1], tables):
            raise InputError(
                f"parameters.{key[1]}: every case has its own value. "
                f"Set cases.NAME.parameters.{key[1]} instead."
            )


def _is_set_in_every_case(parameter: str, tables: dict[str, Any]) -> bool:
    cases = tables.get("cases")
    if not cases or not isinstance(cases, dict):
        return False
    keys = dict(flattened(cases))
    return all(f"{name}.parameters.{parameter}" in keys for name in cases)


def _set_key(tables: dict[str, Any], key: KeyPath, value: Value) -> None:
    table = tables
    for name in key[:-1]:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"{'.'.join(key)}: cannot be set, because {name} is not a table.")
    table[key[-1]] = copy.deepcopy(value)


def settings_from(given: Mapping[str, object], base: Path) -> Settings:
    """Check a problem file's tables, and report all their faults at once.

    The names of files in them are relative to `base`.
    """
    scope = scope_of(given.get("parameters"), given.get("data"), has_time="time" in given)
    adapt = given.get("adapt", {})
    if "time" in given and isinstance(adapt, Mapping):
        given = {**given, "adapt": with_default_marking(adapt)}
    stored = _stored_tables(given, scope, base)
    resolved = _resolved_tables(given, scope, base)
    faults = []

    def attempt(record: type[R], **more: object) -> R | None:
        try:
            return record(**keywords_of(record, resolved), **more)
        except InputError as error:
            faults.append(with_tables(str(error)))
            return None

    whole_tables = {name: resolved[name] for name in _OWN_TABLES if name in resolved}
    domain = attempt(Domain)
    problem = attempt(Problem, **whole_tables)
    options = attempt(Options)
    output = attempt(Output)
    if domain is None or problem is None or options is None or output is None:
        raise InputError("\n".join(faults))
    entries = flattened({name: stored[name] for name in _SHARED_TABLES if name in stored})
    shared = [each for each in entries if _may_use_parameters(*each)]
    faults += [*faults_of_shared(shared, problem), *faults_of_constants(shared, problem)]
    if faults:
        raise InputError("\n".join(faults))
    require_suited(options, problem)
    if output.drawing == "dxf" and problem.layout is None and not problem.has_free_control:
        raise InputError("output.drawing: needs a [layout] or a free control.")
    domain = in_units(domain, problem.units)
    return _with_options(Settings(stored, domain, problem, options, output), options)


def _may_use_parameters(key: str, value: Value) -> bool:
    """The words in a file's name, or in those of its columns, are no parameters."""
    names_columns = key.startswith("data.") and key.endswith((".value", ".coordinates"))
    return not (names_columns or names_a_file(key, value))


def _stored_tables(given: Mapping[str, object], scope: Scope, base: Path) -> dict[str, Any]:
    """Return the tables as a run stores them, with the parameters' names kept."""
    tables = _checked_tables(given, Reading(scope, resolved=False), base)
    if "parameters" in tables:
        values = scope.parameters
        tables["parameters"] = {name: as_written(values[name]) for name in tables["parameters"]}
    return tables


def _resolved_tables(given: Mapping[str, object], scope: Scope, base: Path) -> dict[str, Any]:
    """Return the tables with the parameters' values wherever a plain number is needed."""
    tables = _checked_tables(given, Reading(scope, resolved=True), base)
    domain = tables["domain"]
    for kind in domain.keys() & {"boundaries", "regions"}:
        domain[kind] = {name: with_values(choice, scope) for name, choice in domain[kind].items()}
    return tables


def _checked_tables(given: Mapping[str, object], reading: Reading, base: Path) -> dict[str, Any]:
    """Check the tables against the schema, add the defaults, and make paths absolute."""
    tables = validated(ProblemFile, given, reading).model_dump(exclude_none=True)
    for key, value in list(flattened(tables)):
        if names_a_file(key, value):
            table, name = table_with(tables, key)
            table[name] = absolute_path(str(value), base)
    return tables


def absolute_path(name: str, base: Path) -> str:
    """Return the absolute path of a file whose name is relative to `base`, or starts with ~."""
    path = base / Path(name).expanduser()
    return str(path.absolute())


def with_indicator(settings: Settings, indicator: str) -> Settings:
    """Return the settings with another indicator."""
    return _with_options(settings, replace(settings.options, indicator=indicator))


def with_marking_of(settings: Settings, stored: Tables) -> Settings:
    """Return the settings with the default marking that a `stored` run began with.

    New tolerances could lead to another default. Settings that name a marking or its θ stay as
    they are, and so do those of a run that began with no default.
    """
    marking = stored["adapt"]["marking"]
    theta = stored["adapt"]["theta"]
    began_with_default = marking in (DEFAULT_MARKING, "predictive") and theta == DEFAULT_THETA
    names_own = settings.options.marking is not None or settings.options.theta is not None
    if names_own or not began_with_default:
        return settings
    return _with_options(settings, replace(settings.options, marking=str(marking)))


def _with_options(settings: Settings, options: Options) -> Settings:
    """Return the settings with these options, and with the marking they lead to in the tables."""
    values: dict[str, Value | None] = dict(settings.tables["adapt"])
    values["marking"] = options.chosen_marking
    values["indicator"] = options.indicator
    # A θ that is stored as a text uses a parameter, and goes on doing so.
    if not isinstance(values.get("theta"), str):
        values["theta"] = options.chosen_theta
    adapt: dict[str, Value] = {}
    for name in KEYS["adapt"]:
        value = values.get(name)
        if value is not None:
            adapt[name] = value
    return replace(settings, tables=settings.tables | {"adapt": adapt}, options=options)


def with_tables(message: str) -> str:
    """Name each key at the start of a message's line as a problem file does, with its table."""
    return _KEY_AT_START_OF_LINE.sub(lambda key: _PATH_OF.get(key[0], key[0]), message)


def names_a_file(key: str, value: object) -> bool:
    """Return whether the value of a dotted key is the name of a file."""
    return isinstance(value, str) and _FILE_KEYS.fullmatch(key) is not None


def table_with(tables: Tables, key: str) -> tuple[dict[str, Value], str]:
    """Return the table that holds a key such as data.NAME.file, and the key's last part."""
    first, *inner, name = key.split(".")
    table = tables[first]
    if inner:
        table = cast(dict[str, Value], table[inner[0]])
    return table, name


def key_path(key: str) -> KeyPath:
    """Split TABLE.KEY at its dots. A part may be in quotes."""
    parts = tuple(quoted or bare.strip() for quoted, bare in _KEY_PART.findall(key))
    if len(parts) < 2:
        example = _PATH_OF.get(key, "problem.alpha")
        raise InputError(f"{key}: give the table too, as in {example}.")
    return parts


def parse_assignment(assignment: str) -> tuple[KeyPath, Value]:
    """Parse TABLE.KEY=VALUE. A value that is not TOML is text, and a PETSc flag needs none."""
    key, equals, text = assignment.partition("=")
    if not equals:
        if not key.startswith("solver.options."):
            raise InputError(f"--set {assignment}: expected TABLE.KEY=VALUE.")
        text = "true"
    value = _parse_value(text)
    return key_path(key.strip()), value


def _parse_value(text: str) -> Value:
    try:
        parsed = parse_toml(f"value = {text}")
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()
    # A text of several lines may parse as further keys.
    return parsed["value"] if list(parsed) == ["value"] else text.strip()


def flattened(
    tables: Mapping[str, Value | Mapping[str, Value]], prefix: str = ""
) -> Iterator[tuple[str, Value]]:
    """Yield every value in nested tables, after its dotted key."""
    for name, value in tables.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
