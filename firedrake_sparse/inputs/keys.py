"""How a key is declared: as a field of a dataclass, with a type from here, a `Key` and a default.

The dataclass gives the Python keyword. `schema` makes the problem file's tables and the flags
from the same field.
"""

import math
import typing
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from enum import Enum
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from pydantic import Field as Constraints
from pydantic import GetPydanticSchema
from pydantic_core import core_schema

from ..common.errors import InputError, require_choice
from .expressions import STATE, WORD
from .scope import NO_NAMES, Derived, Scope
from .time_tables import is_time_table
from .values import OfCoordinates, Sampled, Tag, Value, as_limit, as_number, constant_value

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


# The value of `beta_weight` that asks for the sensitivity as the weight.
SENSITIVITY = "sensitivity"


class Sign(Enum):
    """The sign that a key's value must have, in the words of a message."""

    POSITIVE = "greater than 0"
    NOT_NEGATIVE = "at least 0"

    def allows(self, value: float) -> bool:
        """Return whether the value has this sign."""
        return value > 0 if self is Sign.POSITIVE else value >= 0


@dataclass(frozen=True, repr=False)
class Key:
    """What a key's declaration says beside its name, its type and its default."""

    help: str
    # The only values that it may have, if it is a choice.
    choices: Collection[str] = ()
    sign: Sign | None = None
    # Gives the key a flag of its own name. A text is the flag's placeholder in the help, and True
    # shows the `choices` there.
    flag: str | bool = False
    # Its table and its name in a file, if that is not its own name in its class's table.
    path: tuple[str, str] | None = None
    # The key after which it is stored, if that is not the field before it.
    after: str | None = None
    # 1 for a vector, and 2 for what may be a matrix.
    rank: int = 0

    def __repr__(self) -> str:
        return repr(self.help)


@dataclass(frozen=True)
class Reading:
    """How a problem file is read.

    A file is read twice. The copy that is stored keeps the parameters' names, and the copy that is
    `resolved` has their values.
    """

    scope: Scope = NO_NAMES
    resolved: bool = False


def read_by(reader: Callable[[object, Reading], object]) -> GetPydanticSchema:
    """Annotate a type with the function that reads its value in a file.

    The `reader` checks the value, and returns it as it is stored or as it is resolved.
    """

    def read(value: object, info: core_schema.ValidationInfo) -> object:
        return reader(value, info.context or Reading())

    return GetPydanticSchema(lambda *_: core_schema.with_info_plain_validator_function(read))


def in_file(kind: object) -> GetPydanticSchema:
    """Annotate a type with the narrower one that its value must have in a file."""
    return GetPydanticSchema(lambda _, handler: handler.generate_schema(kind))


def is_sensitivity(weight: object, scope: Scope) -> bool:
    """Return whether a `beta_weight` asks for the sensitivity.

    A parameter or a field of that name keeps its meaning.
    """
    is_named = isinstance(weight, str) and weight.strip() == SENSITIVITY
    return is_named and SENSITIVITY not in (*scope.parameters, *scope.fields)


def uses_state(datum: object) -> bool:
    """Return whether a datum is the text of a formula that names the state."""
    return isinstance(datum, str) and STATE in WORD.findall(datum)


def read_number(value: object, reading: Reading) -> object:
    """Read a number. One that follows from parameters is stored as its text."""
    if is_time_table(value):  # `Problem` reads it, and all else refuses it.
        return value
    number = as_number(value, "", reading.scope)
    if isinstance(number, Derived):
        # The resolved one keeps its text too, by which it follows a case's parameters.
        return number if reading.resolved else value
    return float(number)


def _read_limit(value: object, reading: Reading) -> object:
    limit = as_limit(value, "", reading.scope)
    if limit == math.inf or reading.resolved:
        return limit
    uses_parameters = isinstance(read_number(value, reading), str)
    return value if uses_parameters else limit


def _read_datum(value: object, reading: Reading) -> object:
    """Read a number or an expression. One that varies or uses parameters stays as its text."""
    if is_time_table(value):
        return value
    number = constant_value(value, "", reading.scope)
    if number is None or isinstance(number, Derived):
        return value
    return number


def _read_coefficient(value: object, reading: Reading) -> object:
    # `Problem` checks a table, so that a faulty entry is named by its region.
    return value if isinstance(value, dict) else _read_datum(value, reading)


def _read_bound(value: object, reading: Reading) -> object:
    # `Problem` checks a float, since inf is a way to give no bound.
    return value if isinstance(value, float) else _read_coefficient(value, reading)


def _read_weight(value: object, reading: Reading) -> object:
    return value if is_sensitivity(value, reading.scope) else _read_coefficient(value, reading)


def _read_tensor(value: object, reading: Reading) -> object:
    # `Problem` checks the entries of a vector or a matrix, and a formula in the state.
    if isinstance(value, list) or uses_state(value):
        return value
    return _read_coefficient(value, reading)


def read_table_of_data(value: object, reading: Reading) -> object:
    """Read a small table of numbers or expressions. `Problem` checks it, and names the faults."""
    if not isinstance(value, dict):
        return value
    try:
        return {name: _read_datum(entry, reading) for name, entry in value.items()}
    except InputError:
        return value


def _read_later(value: object, _: Reading) -> object:
    # `Problem` checks it.
    return value


def _read_rows(value: object, reading: Reading) -> object:
    if isinstance(value, str):
        return value
    if not isinstance(value, list) or not all(isinstance(row, list) for row in value):
        raise InputError(
            f"must be a file's name or a list of rows, as in [[0.3, 0.4, 21.5]], not {value!r:.60}."
        )
    return [[read_number(entry, reading) for entry in row] for row in value]


def _read_tags(value: object, _: Reading) -> object:
    tags = value if isinstance(value, list) else [value]
    # The exact type is tested, since a bool is an int too.
    if not all(type(tag) in (str, int) for tag in tags):
        raise InputError(f"must be a name, a whole number, or a list of them, not {value!r}.")
    return value


# Notes on a type, which `declared` looks for.
_VARIES = "may vary in space"
_BY_REGION = "may be a table by region"

# A scalar that may vary in space, in each of the forms that a user can give.
Given = float | str | OfCoordinates | Sampled
# A vector, or the rows of a matrix.
Entries = Sequence[Given] | Sequence[Sequence[Given]]
_GivenOrTable = Given | Mapping[Tag, Given] | None
_GivenTensor = Given | Entries
_GivenOfState = float | str | Callable[..., object]

Number = Annotated[float, read_by(read_number)]
Limit = Annotated[float, read_by(_read_limit)]
Datum = Annotated[Given | None, read_by(_read_datum), _VARIES]
Bound = Annotated[_GivenOrTable, read_by(_read_bound), _VARIES, _BY_REGION]
Coefficient = Annotated[_GivenOrTable, read_by(_read_coefficient), _VARIES, _BY_REGION]
Weight = Annotated[_GivenOrTable, read_by(_read_weight), _VARIES, _BY_REGION]
Tensor = Annotated[
    _GivenTensor | Mapping[Tag, _GivenTensor] | None, read_by(_read_tensor), _VARIES, _BY_REGION
]
OfState = Annotated[
    _GivenOfState | Mapping[Tag, _GivenOfState] | None, read_by(_read_later), _BY_REGION
]
Rows = Annotated[Sequence[Sequence[float]] | str | Path | None, read_by(_read_rows)]
Unread = Annotated[object, read_by(_read_later)]
Table = Annotated[Mapping[Any, object] | None, read_by(_read_later)]
Tags = Annotated[Tag | Sequence[Tag] | None, read_by(_read_tags)]
_Corner = Annotated[list[Number], Constraints(min_length=2, max_length=2)]
# The corners of a polygon.
Ring = Annotated[Sequence[Sequence[float]], in_file(list[_Corner])]


@dataclass(frozen=True)
class Declaration:
    """All that is declared about one key."""

    name: str
    # The type of the dataclass's field, with its notes.
    annotation: object
    key: Key
    required: bool
    # None if the key has no default or an empty one. Such a default is not stored.
    default: Value | None
    # Whether the value may vary in space.
    is_datum: bool
    # Whether the value may be a table by region.
    by_region: bool


@cache
def declared(record: type) -> dict[str, Declaration]:
    """Return the declarations of those fields of a dataclass that have a `Key`, by name."""
    declarations = {}
    for field in fields(record):
        notes = typing.get_args(field.type)
        keys = [note for note in notes if isinstance(note, Key)]
        if not keys:
            continue
        has_plain_default = field.default is not MISSING and field.default != ()
        declarations[field.name] = Declaration(
            name=field.name,
            annotation=field.type,
            key=keys[-1],
            required=field.default is MISSING and field.default_factory is MISSING,
            default=cast(Value, field.default) if has_plain_default else None,
            is_datum=_VARIES in notes,
            by_region=_BY_REGION in notes,
        )
    return declarations


def given_keys(record: "DataclassInstance") -> Iterator[tuple[Declaration, object]]:
    """Yield each key of a record that has a value, with that value."""
    for declaration in declared(type(record)).values():
        value = getattr(record, declaration.name)
        if value is not None:
            yield declaration, value


def require_choices(record: "DataclassInstance", prefix: str = "") -> None:
    """Refuse a value that is not among its key's choices. Messages put `prefix` before the key."""
    for declaration in declared(type(record)).values():
        value = getattr(record, declaration.name)
        is_left_out = value is None and declaration.default is None
        if declaration.key.choices and not is_left_out:
            require_choice(prefix + declaration.name, value, declaration.key.choices)
