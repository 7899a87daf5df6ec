"""How one cell spells a number: its decimal mark, its separators for thousands, and its unit."""

import re

POINT = "."
COMMA = ","
# No number is longer. The limit keeps the patterns quick on any text.
LONGEST_NUMBER = 100

# Typographic minus signs, spaces and apostrophes, and the full-width letters of East Asian
# keyboards.
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"}
)
_LOOKALIKES |= {0xFEE0 + code: chr(code) for code in range(ord("!"), ord("~") + 1)}


def _number_pattern(decimal_mark: str, thousands_mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands_mark} ']\d{{3}})+"
    mantissa = rf"(?:{grouped}|\d+)(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+"
    return rf"[-+]?(?:{mantissa})(?:[eEdD][-+]?\d+)?"  # Fortran writes 1.5D+00.


# For each decimal mark: what a number looks like, and how it becomes Python's spelling.
NUMBER = {
    POINT: re.compile(_number_pattern(POINT, COMMA)),
    COMMA: re.compile(_number_pattern(COMMA, POINT)),
}
TO_PYTHON = {
    POINT: str.maketrans("dD", "ee", ", '"),
    COMMA: str.maketrans(",dD", ".ee", ". '"),
}
_ANY_NUMBER = f"{NUMBER[POINT].pattern}|{NUMBER[COMMA].pattern}"

# Only known symbols are units, so that a slip such as 6O is not taken for 6.
_SYMBOL = (
    r"(?:(?:[°º]|deg) ?[CFK]?|[℃℉%]|inch|in|ft|psi|min|px|[CFh]"
    r"|[nuµμmcdhkMG]?(?:Pa|bar|Hz|mol|[mKWsVANJgTΩ]))"
)
_POWER = rf"{_SYMBOL}(?:\^?-?\d|[²³])?"
_UNIT = rf"{_POWER}(?:[ /*·(]{{1,2}}{_POWER}\)?){{0,4}}"
_QUANTITY = re.compile(rf"({_ANY_NUMBER}) *({_UNIT})?")

_NAN = re.compile(r"[-+]?nan(?:\(ind\))?", re.IGNORECASE)
# A spreadsheet's errors, such as #N/A and #VALUE!, and a cell that was too narrow.
SPREADSHEET_ERROR = r"#(?:N/[AV]|NV|\w{1,20}[!?]|DIV/0!|#{2,})"
_MISSING = re.compile(
    rf"{_NAN.pattern}|[-+]?inf(?:inity)?|n/?a|null|{SPREADSHEET_ERROR}", re.IGNORECASE
)


def cleaned(text: str) -> str:
    """Strip the text, and replace typographic characters by those of a plain keyboard."""
    return (text if text.isascii() else text.translate(_LOOKALIKES)).strip()


def split_unit(cell: str) -> tuple[str, str] | None:
    """Split a cell such as "60 °C" into its number and its unit, which may be empty.

    Other text gives None.
    """
    text = cleaned(cell)
    found = _QUANTITY.fullmatch(text) if len(text) <= LONGEST_NUMBER else None
    return (found[1], found[2] or "") if found else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with or without a unit."""
    return split_unit(cell) is not None


def is_nan(cell: str) -> bool:
    return bool(_NAN.fullmatch(cell.strip()))


def is_missing(cell: str) -> bool:
    """Whether the cell is a word that programs write in place of a number, such as NaN or #N/A."""
    return bool(_MISSING.fullmatch(cell.strip()))


def is_numeric(cell: str) -> bool:
    """Whether the cell is a number, or stands in for one."""
    return is_number(cell) or is_missing(cell)
