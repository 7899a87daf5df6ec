"""The tables of problem files and sweep files.

Those of a problem file follow from the declarations of the keys.
"""

import typing
from collections.abc import Mapping, Sequence
from types import GenericAlias
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, create_model
from pydantic_core import ErrorDetails

from ..common.errors import InputError, unknown
from .actuators import GivenActuator
from .boundary import Boundary
from .contacts import Contact
from .domain import Domain
from .field import Field
from .keys import Declaration, Reading, declared
from .layout import Layout
from .limits import Limit
from .load_cases import LoadCase
from .loads import Load
from .options import Options, Output
from .problem import Exact, Problem
from .transient import Time
from .units import Units
from .values import Tables

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

# A message lists at most so many faults of a file.
_MOST_FAULTS = 20

# The dataclass that declares the keys of each table.
_RECORDS = {
    "domain": Domain,
    "problem": Problem,
    "boundary": Boundary,
    "exact": Exact,
    "data": Field,
    "adapt": Options,
    "output": Output,
    "units": Units,
    "loads": Load,
    "contacts": Contact,
    "actuators": GivenActuator,
    "layout": Layout,
    "limits": Limit,
    "cases": LoadCase,
    "time": Time,
}


def _by_table() -> dict[str, dict[str, Declaration]]:
    """Sort all declared keys into their tables, in the order in which they are stored."""
    declarations: dict[tuple[str, str], Declaration] = {}
    for own_table, record in _RECORDS.items():
        for declaration in declared(record).values():
            path = declaration.key.path or (own_table, declaration.name)
            declarations[path] = declaration

    order: dict[str, list[str]] = {}
    for (table, name), declaration in declarations.items():
        if declaration.key.after is None:
            order.setdefault(table, []).append(name)
    for (table, name), declaration in declarations.items():
        if declaration.key.after is not None:
            place = order[table].index(declaration.key.after) + 1
            order[table].insert(place, name)

    tables = {}
    for table, names in order.items():
        tables[table] = {name: declarations[table, name] for name in names}
    return tables


# Every key of a problem file, by its table and its name there.
KEYS: dict[str, dict[str, Declaration]] = {"parameters": {}} | _by_table() | {"probes": {}}


def keywords_of(record: "type[DataclassInstance]", tables: Tables) -> dict[str, Any]:
    """Return the keywords that a resolved file gives to Domain, Problem, Options or Output."""
    own = declared(record)
    keywords = {}
    for table, declarations in KEYS.items():
        for name, declaration in declarations.items():
            if declaration is own.get(declaration.name) and name in tables[table]:
                keywords[declaration.name] = tables[table][name]
    return keywords


class TomlTable(BaseModel):
    """A table in a file, or a whole file, which refuses the keys that it does not know."""

    model_config = ConfigDict(extra="forbid")


# For pydantic, a field is a type and a default, and this default makes it required.
_REQUIRED = ...


def _table_model(name: str) -> type[TomlTable]:
    fields: dict[str, Any] = {}
    for key, declaration in KEYS[name].items():
        default = _REQUIRED if declaration.required else declaration.default
        fields[key] = (declaration.annotation, default)
    return create_model(name, __base__=TomlTable, **fields)


def _problem_file() -> type[TomlTable]:
    tables: dict[str, Any] = {}
    for name in KEYS:
        model = _table_model(name)
        if name == "domain":
            tables[name] = (model, _REQUIRED)
        elif name in ("parameters", "probes"):
            tables[name] = (dict[str, object], None)
        elif name in ("boundary", "data", "loads", "contacts", "actuators", "limits", "cases"):
            # These hold one table for each name.
            tables[name] = (GenericAlias(dict, (str, model)), None)
        elif name in ("exact", "units", "layout", "time"):
            tables[name] = (model, None)
        else:
            # The defaults of the other tables are stored even if the table is left out.
            tables[name] = (model, model())
    return create_model("ProblemFile", __base__=TomlTable, **tables)


ProblemFile = _problem_file()


class SweepFile(TomlTable):
    """A problem, its `command`, the keys that are `set`, and the `grid` of those that vary."""

    problem: str
    command: Literal["solve", "simulate"] = "solve"
    set: dict[str, object] = {}
    grid: dict[str, object]


T = TypeVar("T", bound=TomlTable)


def validated(model: type[T], tables: Mapping[str, object], reading: Reading | None = None) -> T:
    """Read a file's tables into a model, or report all their faults at once, each with its key."""
    try:
        return model.model_validate(tables, context=reading)
    except ValidationError as error:
        # Unknown keys come first, since a misspelt key is often why another is missing.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = [_describe(model, fault) for fault in faults[:_MOST_FAULTS]]
        distinct_lines = dict.fromkeys(lines)
        raise InputError("\n".join(distinct_lines)) from None


def keys_of(model: type[TomlTable], path: Sequence[str | int]) -> list[str]:
    """List the keys of the table at this path.

    No table holds another directly, so the first step of the path decides.
    """
    if not path:
        return list(model.model_fields)
    # The table's model may stand inside its type, as in dict[str, model].
    kinds: list[object] = [model.model_fields[str(path[0])].annotation]
    while kinds:
        kind = kinds.pop()
        if isinstance(kind, type) and issubclass(kind, TomlTable):
            return list(kind.model_fields)
        kinds += typing.get_args(kind)
    return []


def _describe(model: type[TomlTable], fault: ErrorDetails) -> str:
    """Put one of pydantic's faults into a user's words."""
    steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault["loc"]]
    key = "".join(steps).lstrip(".")
    found = fault["input"]
    match fault["type"]:
        case "extra_forbidden":
            return f"{key}: {_about_unknown_key(model, fault['loc'])}"
        case "missing":
            return f"{key}: is required."
        case "value_error":
            # The readers in `keys` do not know their key, so their messages begin with ": ".
            return f"{key}: {str(fault['ctx']['error']).removeprefix(': ')}"
        case "model_type" | "dict_type":
            return f"{key}: must be a table, not {found!r:.60}."
        case "too_long" | "too_short":
            return (
                f"{key}: a corner is [x, y], with a point in decimals and not a comma; "
                f"found {found!r:.60}."
            )
    return f"{key}: {fault['msg'].replace('Input should', 'must')}, not {found!r:.60}."


def _about_unknown_key(model: type[TomlTable], path: Sequence[str | int]) -> str:
    """Say in which table a key belongs, or else which keys its own table has."""
    *tables, name = path
    for table in model.model_fields:
        if name == table or name in keys_of(model, [table]):
            return f"unknown key here; it belongs in [{table}]."
    return unknown("key", name, keys_of(model, tables))
