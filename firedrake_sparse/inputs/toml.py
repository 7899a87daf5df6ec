"""TOML as people type and save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..common.text import decode, read_bytes

MAX_BYTES = 10_000_000

_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "“": '"', "”": '"', "‘": "'", "’": "'", "\u2212": "-", "\u2013": "-"}
)
# Strings and comments come first, so that no number is found inside them.
_TOKEN = re.compile(
    r"""(?s:\"\"\".*?\"\"\"|'''.*?''')|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*"""
    r"""|(?<=[=\[,\s])(?P<sign>[+-]?)(?P<digits>\d+\.?\d*|\.\d+)(?P<exponent>[eE][+-]?\d+)?(?=[ \t]*(?:[,\]}\#]|$))""",
    re.MULTILINE,
)


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_BYTES))
    try:
        return parse_toml(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = (
            text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        ).strip()
        if re.search(r"=\s*[+-]?\d+,\d", line):
            advice = " Write decimals with a point, as in 0.5, not with a comma."
        elif "\\" in line:
            advice = " Write paths with forward slashes."
        elif re.search(r"""=\s*[^\s"'\[{]*[a-zA-Z(*/^]""", line):
            advice = " Names and expressions need quotes."
        else:
            advice = "" if number else " The file may be truncated."
        raise InputError(f"{path}: not valid TOML: {error}, in {line[:80]!r}.{advice}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: not valid TOML: it is nested too deeply, or a number is too long."
        ) from None


def parse_toml(text: str) -> dict[str, Any]:
    """Also accepts .5, 5. and 05, and a word processor's quotes, spaces and minus signs."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_TOKEN.sub(_plain_number, text.translate(_LOOKALIKES).rstrip("\x1a")))


def _plain_number(token: re.Match[str]) -> str:
    if token["digits"] is None:
        return token[0]
    whole, point, fraction = token["digits"].partition(".")
    return f"{token['sign']}{int(whole or 0)}{point}{fraction or '0' * len(point)}{token['exponent'] or ''}"
