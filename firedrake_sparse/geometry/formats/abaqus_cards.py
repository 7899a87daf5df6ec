"""The syntax of Abaqus's input files: keyword lines with their parameters, and data lines."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...common.errors import InputError

_COMMENT = re.compile(r"(?m)^[ \t]*\*\*.*\n?")
_KEYWORD_START = re.compile(r"(?m)^[ \t]*\*")
# A keyword line that ends in a comma goes on in the next line, if that has parameters.
_KEYWORD_LINES = re.compile(r"(?i)(?:.*,[ \t]*\n(?=.*=|[ \t]*(?:generate|internal|unsorted)\b))*.*")
_SETTING = re.compile(r'(?:"[^"]*"|[^,])+')
_WORD = re.compile(r'(?:"[^"]*"|[^\s,])+')


@dataclass(frozen=True)
class Card:
    """A keyword with its data lines.

    Abaqus ignores case and blanks, so `keyword` is in capitals, without blanks.
    """

    keyword: str
    spelling: str
    parameters: dict[str, str]
    data: str

    def required(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise InputError(f"its *{self.spelling} has no {parameter}.")
        return self.parameters[parameter]

    def option(self, parameter: str, default: str = "") -> str:
        """A parameter's value, in capitals."""
        return self.parameters.get(parameter, default).upper()

    def lines(self) -> list[str]:
        return [line for line in self.data.splitlines() if line.strip()]

    def table(self, kind: type) -> np.ndarray | None:
        """The data, if all lines have the same number of fields and none is blank.

        This is the fast way.
        """
        if self.data.strip():
            with suppress(ValueError):
                return np.loadtxt(
                    io.StringIO(self.data), kind, delimiter=",", comments=None, ndmin=2
                )
        return None

    def numbers(self, line: str, kind: type) -> list:
        """A data line's numbers.

        A blank field is 0, and a comma at the end of the line adds no field.
        """
        fields = line.rstrip(", \t").split(",")
        try:
            return [kind(word) for field in fields for word in field.split() or ["0"]]
        except ValueError:
            cause = "*PARAMETER is not supported" if "<" in line else "It must have numbers only"
            raise InputError(
                f"its *{self.spelling} has the line {line.strip()!r:.60}. {cause}."
            ) from None


def cards_of(text: str) -> Iterator[Card]:
    for card in _KEYWORD_START.split(_COMMENT.sub("", text))[1:]:
        head = _KEYWORD_LINES.match(card)
        assert head is not None, "the pattern matches an empty line too"
        spelling, _, settings = head[0].partition(",")
        parameters = {}
        for setting in _SETTING.findall(settings):
            key, _, value = setting.partition("=")
            parameters[_squeezed(key)] = value.strip().strip('"')
        yield Card(
            _squeezed(spelling), spelling.strip().upper(), parameters, card[head.end() + 1 :]
        )


def words_of(data: str) -> list[str]:
    """The names and numbers in data lines. A name in quotes may have blanks and commas."""
    if '"' in data:
        return [word.replace('"', "") for word in _WORD.findall(data)]
    return data.replace(",", " ").split()


def _squeezed(text: str) -> str:
    return "".join(text.upper().split())
