"""The names that a problem's expressions may use: its parameters and its fields."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import SupportsFloat, TypeVar, cast

from ..common.errors import InputError, require_type
from .expressions import COORDINATES, RESERVED, STATE, WORD, Formula, names_in, parse, value_of
from .time_tables import TIME, TimeTable, is_time_table, time_table

T = TypeVar("T")


class Derived(float):
    """A number that follows from parameters. It keeps its `text`, to follow new values too."""

    text: str

    def __new__(cls, value: float, text: str = "") -> "Derived":
        number = super().__new__(cls, value)
        number.text = text
        return number


@dataclass(frozen=True)
class Scope:
    """The parameters with their values, and the names of the fields.

    With [time], t is a parameter too, and is 0. `timed` has it, and all that follow it.
    """

    parameters: Mapping[str, float] = field(default_factory=dict)
    fields: tuple[str, ...] = ()
    timed: frozenset[str] = frozenset()

    def parse(self, text: str, key: str, of_state: bool = False) -> Formula:
        """Parse the value of `key`. With `of_state`, it may use the state too."""
        state = [STATE] if of_state else []
        return _parse_with(text, key, self.parameters, self.fields, state)

    def number(self, text: str, key: str) -> float | None:
        """Return the value of an expression, or None if it may vary in space."""
        formula = self.parse(text, key)
        if isinstance(formula, float):
            return formula
        names = sorted(names_in(formula))
        if not all(name in self.parameters for name in names):
            return None
        value = value_of(formula, self.parameters)
        if math.isnan(value):
            used = ", ".join(f"{name} = {self.parameters[name]:g}" for name in names)
            raise InputError(f"{key}: {text!r:.60} is not a finite real number for {used}.")
        return Derived(value, text)

    def spelled_out(self, text: str) -> str:
        """Return the text with each parameter's value in place of its name."""

        def replacement(word: re.Match[str]) -> str:
            name = word[0]
            return f"({self.parameters[name]!r})" if name in self.parameters else name

        return WORD.sub(replacement, text)


NO_NAMES = Scope()


def scope_of(parameters: object, data: object, has_time: bool = False) -> Scope:
    """Make the scope of the tables [parameters] and [data], either of which may be None.

    A parameter may be an expression in other parameters, and in time a table of times.
    """
    given = _checked_names("parameters", parameters)
    fields = _checked_names("data", data)
    both = given.keys() & fields
    if both:
        raise InputError(f"data.{min(both)}: that is a parameter's name too. Choose another.")
    if has_time:
        for table, names in (("parameters", given), ("data", fields)):
            if TIME in names:
                raise InputError(f"{table}.{TIME}: that name would hide the time. Choose another.")
        given = {**given, TIME: 0.0}

    definitions = {name: as_written(value) for name, value in given.items()}
    uses: dict[str, set[str]] = {name: set() for name in definitions}
    for name, definition in definitions.items():
        for text in texts_in(definition):
            uses[name] |= names_in(_parse_with(text, f"parameters.{name}", given, fields))
    values: dict[str, float] = {}
    timed = {TIME} if has_time else set()
    for name in _in_order(uses, varying={*COORDINATES, *fields}):
        known = Scope(values, timed=frozenset(timed))
        values[name] = _evaluated(definitions[name], f"parameters.{name}", known)
        if uses[name] & timed or isinstance(values[name], TimeTable):
            timed.add(name)
    in_given_order = {name: values[name] for name in given}
    return Scope(in_given_order, tuple(fields), frozenset(timed))


def read_time_table(given: Mapping, key: str, scope: Scope) -> TimeTable:
    """Read a table of times and values, whose entries may use parameters."""
    if not scope.timed:
        raise InputError(f"{key}: is a table of times, which needs [time].")

    def number(entry: object, own_key: str) -> float:
        if scope.timed.intersection(words_in(entry)) or isinstance(entry, Mapping):
            raise InputError(f"{own_key}: an entry cannot itself change with time.")
        return _evaluated(as_written(entry), own_key, scope)

    return time_table(given, key, number)


def words_in(value: object) -> Iterator[str]:
    """Yield the names that a value's formulas use."""
    for text in texts_in(value):
        yield from WORD.findall(text)


def texts_in(value: object) -> Iterator[str]:
    """Yield each text in a value, which may be a list or a table."""
    value = as_written(value)
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from texts_in(entry)


def as_written(value: T) -> T | str | dict[str, list]:
    """Return the text or the table that a number follows from, and any other value as it is."""
    if isinstance(value, TimeTable):
        return value.written
    return value.text if isinstance(value, Derived) else value


def _evaluated(definition: object, key: str, known: Scope) -> float:
    """Return a parameter's value, once those that it uses are `known`."""
    if is_time_table(definition):
        return read_time_table(cast(Mapping, definition), key, known)
    if isinstance(definition, bool) or not isinstance(definition, str | Real | SupportsFloat):
        raise InputError(f"{key}: must be a number or an expression, not {definition!r:.60}.")
    try:
        number = known.number(definition, key) if isinstance(definition, str) else float(definition)
    except OverflowError:
        number = None
    if number is None or not math.isfinite(number):
        raise InputError(f"{key}: must be finite, not {definition!s:.60}.")
    return number


def _parse_with(text: str, key: str, *tables: Collection[str]) -> Formula:
    """Parse a text that may use the names in these tables."""
    # Only the names that the text has are passed on, so that long tables cost no time.
    words = dict.fromkeys(WORD.findall(text))
    used = [word for word in words if any(word in table for table in tables)]
    try:
        return parse(text, key, tuple(used))
    except InputError:
        # The message should list all names. The text may also spell one otherwise, as µ for μ.
        every_name = [name for table in tables for name in table]
        return parse(text, key, tuple(every_name))


def _checked_names(table: str, given: object) -> Mapping[str, object]:
    """Return a table whose keys can all be used as names in expressions, or refuse it."""
    if given is None:
        return {}
    require_type(table, given, Mapping)
    entries = cast(Mapping, given)
    for name in entries:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(
                f"{table}.{name}: a name has only letters, digits and _, and starts with no digit."
            )
        if name in RESERVED:
            raise InputError(
                f"{table}.{name}: that name would hide {RESERVED[name]}. "
                f"Choose another, such as {name}_0."
            )
    return entries


def _in_order(uses: Mapping[str, set[str]], varying: set[str]) -> list[str]:
    """List the parameters, each after those that it uses. None may use a `varying` name."""
    for name, used in uses.items():
        wrong = used & varying
        if wrong:
            raise InputError(
                f"parameters.{name}: is a number, so it cannot use {min(wrong)}, "
                "which varies in space."
            )
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        # The error lists each parameter before the one that uses it.
        cycle = error.args[1][::-1]
        raise InputError(
            f"parameters.{cycle[0]}: is defined in a cycle: {' uses '.join(cycle)}."
        ) from None
