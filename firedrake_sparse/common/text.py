"""Text as people save and read it."""

import codecs
import re
from pathlib import Path

from .errors import InputError

# UTF-32 first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a user's file of at most `limit` bytes, or raise an `InputError`."""
    try:
        if path.stat().st_size > limit:
            raise InputError(f"{path}: the file is larger than the limit of {limit:,} bytes.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def _encoding_of(content: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return name
    # UTF-16 without a mark shows by the zero byte in its first character.
    if 0 in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or else Windows-1252, and end every line with a line feed."""
    try:
        text = content.decode(_encoding_of(content))
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode_numbers(content: bytes) -> str:
    """Decode a file of numbers, and rewrite Fortran's 1.5D+00 as 1.5E+00."""
    text = decode(content)
    if not re.search(r"D[-+]\d", text):
        return text
    return re.sub(r"(?<![\w.])(\d*\.\d*)D(?=[-+]\d+\b)", r"\1E", text)


def plain_number(value: object) -> str:
    """Return a value as text, without the ".0" of a whole float."""
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
