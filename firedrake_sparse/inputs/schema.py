"""The tables of problem files and sweep files. A problem file's follow from the keys' declarations."""

import typing
from collections.abc import Mapping, Sequence
from types import GenericAlias
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, create_model
from pydantic_core import ErrorDetails

from ..common.errors import InputError, unknown
from .domain import Domain
from .field import Field
from .keys import Declaration, Reading, declared
from .options import Options, Output
from .problem import Boundary, Exact, Problem
from .values import Tables

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_RECORDS = {
    "domain": Domain,
    "problem": Problem,
    "boundary": Boundary,
    "exact": Exact,
    "data": Field,
    "adapt": Options,
    "output": Output,
}


def _by_table() -> dict[str, dict[str, Declaration]]:
    tables: dict[str, list[tuple[str, Declaration]]] = {}
    entries = [
        (*(each.key.path or (table, name)), each)
        for table, record in _RECORDS.items()
        for name, each in declared(record).items()
    ]
    for table, name, each in sorted(entries, key=lambda entry: entry[2].key.after is not None):
        keys = tables.setdefault(table, [])
        keys.insert(
            [key for key, _ in keys].index(each.key.after) + 1 if each.key.after else len(keys),
            (name, each),
        )
    return {table: dict(keys) for table, keys in tables.items()}


# Every key of a problem file, by its table and its name there.
KEYS: dict[str, dict[str, Declaration]] = {"parameters": {}} | _by_table()


def keywords_of(record: "type[DataclassInstance]", tables: Tables) -> dict[str, Any]:
    """What a resolved file gives to Domain, Problem, Options or Output."""
    return {
        each.name: tables[table][name]
        for table, keys in KEYS.items()
        for name, each in keys.items()
        if each is declared(record).get(each.name) and name in tables[table]
    }


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid")


def _problem_file() -> type[Table]:
    tables: dict[str, Any] = {}
    for name, keys in KEYS.items():
        fields: dict[str, Any] = {
            key: (each.annotation, ... if each.required else each.default)
            for key, each in keys.items()
        }
        table = create_model(name, __base__=Table, **fields)
        if name in ("domain", "problem"):
            tables[name] = table, ...
        elif name in ("parameters", "boundary", "data"):
            tables[name] = (
                GenericAlias(dict, (str, object if name == "parameters" else table)),
                None,
            )
        elif name == "exact":
            tables[name] = table, None
        else:
            tables[name] = table, table()
    return create_model("ProblemFile", __base__=Table, **tables)


ProblemFile = _problem_file()


class SweepFile(Table):
    problem: str
    set: dict[str, object] = {}
    grid: dict[str, object]


T = TypeVar("T", bound=Table)


def validated(model: type[T], tables: Mapping[str, object], reading: Reading | None = None) -> T:
    """Report every fault at once, each with its key."""
    try:
        return model.model_validate(tables, context=reading)
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(
            "\n".join(dict.fromkeys(_describe(model, fault) for fault in faults[:20]))
        ) from None


def _describe(model: type[Table], fault: ErrorDetails) -> str:
    key = "".join(
        f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]
    ).lstrip(".")
    match fault["type"]:
        case "extra_forbidden":
            *tables, name = fault["loc"]
            homes = [
                table for table in model.model_fields if name in (table, *keys_of(model, [table]))
            ]
            advice = (
                f"it belongs in [{homes[0]}]."
                if homes
                else unknown("key", name, keys_of(model, tables))
            )
            return f"{key}: unknown key here; {advice}" if homes else f"{key}: {advice}"
        case "missing":
            advice = " With both bounds, alpha = 0 gives actuators that are off or at full power."
            return f"{key}: is required.{advice * (key == 'problem.alpha')}"
        case "value_error":
            return f"{key}: {str(fault['ctx']['error']).removeprefix(': ')}"
        case "model_type" | "dict_type":
            return f"{key}: must be a table, not {fault['input']!r:.60}."
        case "too_long" | "too_short":
            return f"{key}: a corner is [x, y], with a point in decimals and not a comma; found {fault['input']!r:.60}."
    return f"{key}: {fault['msg'].replace('Input should', 'must')}, not {fault['input']!r:.60}."


def keys_of(model: type[Table], path: Sequence[str | int]) -> list[str]:
    """The keys of the table at this path. No table holds another directly, so the first step decides."""
    kinds: list[object] = [model.model_fields[str(path[0])].annotation] if path else [model]
    while kinds:
        kind = kinds.pop()
        if isinstance(kind, type) and issubclass(kind, Table):
            return list(kind.model_fields)
        kinds += typing.get_args(kind)
    return []
