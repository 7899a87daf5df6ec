"""Numbers as tables spell them: with a point or a comma for decimals, and perhaps with separators for thousands."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'", "D": "e", "d": "e"}
)
# For a decimal point and a decimal comma: a number, and the way to Python's spelling.
_SPELLINGS = [
    (
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        str.maketrans(mark, ".", f"{other} '"),
    )
    for mark, other in (".,", ",.")
]
_NUMBER = [re.compile(pattern) for pattern, _ in _SPELLINGS]


def _cleaned(cell: str) -> str:
    return cell.translate(_LOOKALIKES).strip()


def is_number(cell: str) -> bool:
    return any(number.fullmatch(_cleaned(cell)) for number in _NUMBER)


def numbers_in(cells: Sequence[str]) -> np.ndarray:
    """NaN stands for what is no number. One spelling holds for all, if it can."""
    if "_" not in (text := "\n".join(cells)):
        with suppress(ValueError):
            return np.array(cells, float)
    cleaned = [cell.strip() for cell in text.translate(_LOOKALIKES).split("\n")]
    fits = [_fits(number, cleaned) for number in _NUMBER]
    values = np.full(len(cells), np.nan)
    for index in np.argsort([fit.sum() for fit in fits])[:: 1 if fits[0].sum() != fits[1].sum() else -1]:
        spelled = np.array("\n".join(cleaned).translate(_SPELLINGS[index][1]).split("\n"), object)
        values[fits[index]] = spelled[fits[index]].astype(float)
    return values


def are_ambiguous_at(cells: Sequence[str], delimiter: str | None) -> int | None:
    """The first cell such as 1,234, if no other tells decimals from thousands. Only beside semicolons is 1.234 one."""
    if delimiter != ";" and "," not in "".join(cells):
        return None
    marked = [index for index, cell in enumerate(cells) if "," in cell or "." in cell]
    unsure, seen = None, set()
    for index in marked:
        fits = tuple(bool(number.fullmatch(_cleaned(cells[index]))) for number in _NUMBER)
        if all(fits) and unsure is None:
            unsure = index
        seen.add(fits)
    # Semicolons go with decimal commas.
    if unsure is None or (seen == {(True, True)} and delimiter == ";" and "." not in "".join(cells)):
        return None
    return None if len(seen - {(True, True)}) == 1 else unsure


def _fits(number: re.Pattern[str], cells: Sequence[str]) -> np.ndarray:
    return np.fromiter(map(bool, map(number.fullmatch, cells)), bool, len(cells))
