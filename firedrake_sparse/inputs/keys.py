"""How a key is declared: as a field of a dataclass, with a type from here, a `Key` and its default.

The dataclass gives the Python keyword. `schema` makes the file's tables and the flags from the same field.
"""

import math
import typing
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from enum import Enum
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pydantic import Field, GetPydanticSchema
from pydantic_core import core_schema

from ..common.errors import InputError, require_choice
from .scope import NO_NAMES, Derived, Scope
from .values import OfCoordinates, Sampled, Tag, Value, as_limit, as_number, constant_value

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


SENSITIVITY = "sensitivity"


class Sign(Enum):
    POSITIVE = "greater than 0"
    NOT_NEGATIVE = "at least 0"

    def allows(self, value: float) -> bool:
        return value > 0 if self is Sign.POSITIVE else value >= 0


@dataclass(frozen=True, repr=False)
class Key:
    """`flag` gives it a flag of its own name, with this placeholder, or with its `choices` if it is True.

    `path` is its place in a file, if that is not its name in its class's table. It is stored `after` another key.
    """

    help: str
    choices: Collection[str] = ()
    sign: Sign | None = None
    flag: str | bool = False
    path: tuple[str, str] | None = None
    after: str | None = None
    # 1 for a vector, and 2 for what may be a matrix.
    rank: int = 0

    def __repr__(self) -> str:
        return repr(self.help)


@dataclass(frozen=True)
class Reading:
    """How a file is read. What is stored keeps its parameters' names, and what is `resolved` has their values."""

    scope: Scope = NO_NAMES
    resolved: bool = False


def read_by(reader: Callable[[object, Reading], object]) -> GetPydanticSchema:
    """In a file, this checks a value, and returns it as it is stored or as it is resolved."""

    def read(value: object, info: core_schema.ValidationInfo) -> object:
        return reader(value, info.context or Reading())

    return GetPydanticSchema(lambda *_: core_schema.with_info_plain_validator_function(read))


def in_file(kind: object) -> GetPydanticSchema:
    """In a file, a value has this type, which is narrower than the one in Python."""
    return GetPydanticSchema(lambda _, handler: handler.generate_schema(kind))


def _datum(value: object, reading: Reading) -> object:
    number = constant_value(value, "", reading.scope)
    return value if number is None or isinstance(number, Derived) else number


def is_sensitivity(weight: object, scope: Scope) -> bool:
    """Whether a `beta_weight` asks for the sensitivity. A parameter or a field of that name keeps its meaning."""
    is_named = isinstance(weight, str) and weight.strip() == SENSITIVITY
    return is_named and SENSITIVITY not in (*scope.parameters, *scope.fields)


def read_number(value: object, reading: Reading) -> object:
    number = as_number(value, "", reading.scope)
    return value if isinstance(number, Derived) and not reading.resolved else float(number)


def _limit(value: object, reading: Reading) -> object:
    limit = as_limit(value, "", reading.scope)
    return (
        value
        if limit < math.inf
        and not reading.resolved
        and isinstance(read_number(value, reading), str)
        else limit
    )


def _rows(value: object, reading: Reading) -> object:
    if isinstance(value, str):
        return value
    if not isinstance(value, list) or not all(isinstance(row, list) for row in value):
        raise InputError(
            f"must be a file's name or a list of rows, as in [[0.3, 0.4, 21.5]], not {value!r:.60}."
        )
    return [[read_number(entry, reading) for entry in row] for row in value]


def _tags(value: object, _: Reading) -> object:
    if not all(type(tag) in (str, int) for tag in (value if isinstance(value, list) else [value])):
        raise InputError(f"must be a name, a whole number, or a list of them, not {value!r}.")
    return value


_VARIES, _BY_REGION = "may vary in space", "may be a table by region"
Given = float | str | OfCoordinates | Sampled
Number = Annotated[float, read_by(read_number)]
Limit = Annotated[float, read_by(_limit)]
Datum = Annotated[Given | None, read_by(_datum), _VARIES]
# Problem checks the next two: inf is a way to give no bound, and a faulty entry is named by its region.
Bound = Annotated[
    Given | Mapping[Tag, Given] | None,
    read_by(lambda value, how: value if isinstance(value, float | dict) else _datum(value, how)),
    _VARIES,
    _BY_REGION,
]
Coefficient = Annotated[
    Given | Mapping[Tag, Given] | None,
    read_by(lambda value, how: value if isinstance(value, dict) else _datum(value, how)),
    _VARIES,
    _BY_REGION,
]
Weight = Annotated[
    Given | Mapping[Tag, Given] | None,
    read_by(
        lambda value, how: (
            value
            if isinstance(value, dict) or is_sensitivity(value, how.scope)
            else _datum(value, how)
        )
    ),
    _VARIES,
    _BY_REGION,
]
# Problem checks the entries of these two.
Entries = Sequence[Given] | Sequence[Sequence[Given]]
Tensor = Annotated[
    Given | Entries | Mapping[Tag, Given | Entries] | None,
    read_by(lambda value, how: value if isinstance(value, dict | list) else _datum(value, how)),
    _VARIES,
    _BY_REGION,
]
OfState = Annotated[
    float | str | Callable[..., object] | Mapping[Tag, float | str | Callable[..., object]] | None,
    read_by(lambda value, _: value),
    _BY_REGION,
]
Rows = Annotated[Sequence[Sequence[float]] | str | Path | None, read_by(_rows)]
Tags = Annotated[Tag | Sequence[Tag] | None, read_by(_tags)]
Ring = Annotated[
    Sequence[Sequence[float]],
    in_file(list[Annotated[list[Number], Field(min_length=2, max_length=2)]]),
]


@dataclass(frozen=True)
class Declaration:
    """`annotation` is the field's own. A `default` of None is none, or an empty one, and is not stored."""

    name: str
    annotation: object
    key: Key
    required: bool
    default: Value | None
    is_datum: bool
    by_region: bool


@cache
def declared(record: type) -> dict[str, Declaration]:
    found = {}
    for field in fields(record):
        notes = typing.get_args(field.type)
        for key in (note for note in notes if isinstance(note, Key)):
            required = field.default is MISSING and field.default_factory is MISSING
            default = None if field.default is MISSING or field.default == () else field.default
            found[field.name] = Declaration(
                field.name,
                field.type,
                key,
                required,
                default,
                _VARIES in notes,
                _BY_REGION in notes,
            )
    return found


def given_keys(record: "DataclassInstance") -> Iterator[tuple[Declaration, object]]:
    """Each key of a record that has a value, and that value."""
    values = ((each, getattr(record, each.name)) for each in declared(type(record)).values())
    return ((each, value) for each, value in values if value is not None)


def require_choices(record: "DataclassInstance", prefix: str = "") -> None:
    for each in declared(type(record)).values():
        value = getattr(record, each.name)
        if each.key.choices and (value is not None or each.default is not None):
            require_choice(prefix + each.name, value, each.key.choices)
