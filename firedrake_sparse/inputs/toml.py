"""TOML as people type and save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..common.text import decode, read_bytes

# A larger file is not a problem file, but was given by mistake.
MAX_BYTES = 10_000_000

# What word processors write in place of a space, quotes and a minus sign.
_LOOKALIKES = str.maketrans(
    {
        "\N{NO-BREAK SPACE}": " ",
        "\N{LEFT DOUBLE QUOTATION MARK}": '"',
        "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
        "\N{LEFT SINGLE QUOTATION MARK}": "'",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
    }
)
# Some DOS programs end a text file with this character.
_END_OF_FILE = "\x1a"

_LONG_STRING = r"""(?s:\"\"\".*?\"\"\"|'''.*?''')"""
_BASIC_STRING = r'"(?:\\.|[^"\\\n])*"'
_LITERAL_STRING = r"'[^'\n]*'"
_COMMENT = r"#.*"
_NUMBER = (
    r"(?<=[=\[,\s])"  # A value begins here,
    r"(?P<sign>[+-]?)(?P<digits>\d+\.?\d*|\.\d+)(?P<exponent>[eE][+-]?\d+)?"
    r"(?=[ \t]*(?:[,\]}#]|$))"  # and ends here.
)
# Strings and comments come first, so that no number is found inside them.
_TOKEN = re.compile(
    "|".join([_LONG_STRING, _BASIC_STRING, _LITERAL_STRING, _COMMENT, _NUMBER]), re.MULTILINE
)

_DECIMAL_COMMA = re.compile(r"=\s*[+-]?\d+,\d")
_UNQUOTED_TEXT = re.compile(r"""=\s*[^\s"'\[{]*[a-zA-Z(*/^]""")


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file. If it is not valid, the InputError quotes the line and gives advice."""
    text = decode(read_bytes(path, MAX_BYTES))
    try:
        return parse_toml(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {_explanation(error, text)}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: not valid TOML: it is nested too deeply, or a number is too long."
        ) from None


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, and accept .5, 5., 05 and a word processor's quotes, spaces and minus signs."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        plain = text.translate(_LOOKALIKES).rstrip(_END_OF_FILE)
        return tomllib.loads(_TOKEN.sub(_plain_number, plain))


def _explanation(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Return the parser's message, with the faulty line and the likely remedy."""
    line_number = re.search(r"line (\d+)", str(error))
    # If the parser names no line, the fault is at the end of the text.
    last_line = text.rstrip().count("\n")
    index = int(line_number[1]) - 1 if line_number else last_line
    line = text.split("\n")[index].strip()
    message = f"{error}, in {line[:80]!r}."
    if _DECIMAL_COMMA.search(line):
        return f"{message} Write decimals with a point, as in 0.5, not with a comma."
    if "\\" in line:
        return f"{message} Write paths with forward slashes."
    if _UNQUOTED_TEXT.search(line):
        return f"{message} Names and expressions need quotes."
    if not line_number:
        return f"{message} The file may be truncated."
    return message


def _plain_number(token: re.Match[str]) -> str:
    """Write a number as TOML requires. Any other token stays as it is."""
    if token["digits"] is None:
        return token[0]
    whole, point, fraction = token["digits"].partition(".")
    digits = str(int(whole or "0"))
    if point:
        digits += f".{fraction or '0'}"
    return f"{token['sign']}{digits}{token['exponent'] or ''}"
