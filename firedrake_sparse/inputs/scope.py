"""The names that a problem's expressions may use: its parameters, with their values, and its fields."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import SupportsFloat

from ..common.errors import InputError, require_type
from .expressions import COORDINATES, RESERVED, STATE, WORD, Formula, names_in, parse, value_of


class Derived(float):
    """A number that follows from parameters. It keeps its `text`, so that it follows new ones too."""

    text: str

    def __new__(cls, value: float, text: str = "") -> "Derived":
        number = super().__new__(cls, value)
        number.text = text
        return number


@dataclass(frozen=True)
class Scope:
    parameters: Mapping[str, float] = field(default_factory=dict)
    fields: tuple[str, ...] = ()

    def parse(self, text: str, key: str, of_state: bool = False) -> Formula:
        """Parse the value of `key`. With `of_state`, it may use the state too."""
        return _parse_with(text, key, self.parameters, self.fields, [STATE] if of_state else [])

    def number(self, text: str, key: str) -> float | None:
        """The text's value, or None if it may vary."""
        formula = self.parse(text, key)
        if isinstance(formula, float):
            return formula
        if not all(name in self.parameters for name in names_in(formula)):
            return None
        value = value_of(formula, self.parameters)
        if math.isnan(value):
            used = ", ".join(
                f"{name} = {self.parameters[name]:g}" for name in sorted(names_in(formula))
            )
            raise InputError(f"{key}: {text!r:.60} is not a finite real number for {used}.")
        return Derived(value, text)

    def spelled_out(self, text: str) -> str:
        """With each parameter's value in place of its name."""
        return WORD.sub(
            lambda word: (
                f"({self.parameters[word[0]]!r})" if word[0] in self.parameters else word[0]
            ),
            text,
        )


NO_NAMES = Scope()


def scope_of(parameters: object, data: object) -> Scope:
    """From the two tables, either of which may be None."""
    given = _checked("parameters", parameters)
    fields = _checked("data", data)
    both = given.keys() & fields
    if both:
        raise InputError(f"data.{min(both)}: that is a parameter's name too. Choose another.")
    texts = {
        name: value.text if isinstance(value, Derived) else value for name, value in given.items()
    }
    uses = {
        name: names_in(_parse_with(text, f"parameters.{name}", given, fields))
        if isinstance(text, str)
        else set()
        for name, text in texts.items()
    }
    values: dict[str, float] = {}
    for name in _in_order(uses, {*COORDINATES, *fields}):
        key = f"parameters.{name}"
        text = texts[name]
        if isinstance(text, bool) or not isinstance(text, str | Real | SupportsFloat):
            raise InputError(f"{key}: must be a number or an expression, not {text!r:.60}.")
        number = Scope(values).number(text, key) if isinstance(text, str) else float(text)
        if number is None or not math.isfinite(number):
            raise InputError(f"{key}: must be finite, not {text}.")
        values[name] = number
    return Scope({name: values[name] for name in given}, tuple(fields))


def _parse_with(text: str, key: str, *tables: Collection[str]) -> Formula:
    """Parse with only those of the tables' names that the text has, so that the time does not grow with the tables."""
    words = dict.fromkeys(WORD.findall(text))
    try:
        return parse(
            text, key, tuple(word for word in words if any(word in table for table in tables))
        )
    except InputError:
        # The message lists all names. A name may also be spelled otherwise in the text, as µ for μ.
        return parse(text, key, tuple(name for table in tables for name in table))


def _checked(table: str, given: object) -> Mapping[str, object]:
    require_type(table, {} if given is None else given, Mapping)
    entries = given if isinstance(given, Mapping) else {}
    for name in entries:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(
                f"{table}.{name}: a name has only letters, digits and _, and starts with no digit."
            )
        if name in RESERVED:
            raise InputError(
                f"{table}.{name}: that name would hide {RESERVED[name]}. Choose another, such as {name}_0."
            )
    return entries


def _in_order(uses: Mapping[str, set[str]], varying: set[str]) -> list[str]:
    """The parameters, each after those that it uses."""
    for name, used in uses.items():
        wrong = used & varying
        if wrong:
            raise InputError(
                f"parameters.{name}: is a number, so it cannot use {min(wrong)}, which varies in space."
            )
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"parameters.{cycle[0]}: is defined in a cycle: {' uses '.join(cycle)}."
        ) from None
