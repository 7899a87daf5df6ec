"""The names of columns: how a header splits into them, and what each says."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...inputs.expressions import COORDINATES
from .lines import SPACES, split_line, trimmed
from .numbers import cleaned

# A longer name is not searched for a unit, which keeps the patterns quick on any text.
_LONGEST_NAME = 200

# "T (K)", "T [K]", "T / K" and "T in K".
_UNIT = re.compile(
    r" ?(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\])$|(?: ?/ ?| in )(\S+)$", re.IGNORECASE
)
# "x_mm" and "x mm".
_LENGTH_SUFFIX = re.compile(r"[_ ]([µμunmckd]?m|in|inch|ft)$", re.IGNORECASE)
# COMSOL's "@ t=0.1" and "@ Time=0.1 s, P=5".
_TIME = re.compile(
    r"(?:^|[ ,;])(?:t|[Tt]ime) ?= ?([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)(?![\d.]|,\d)"
)

_PLACE = r"(?:pos|position|loc|location|[ck]oord\w*)"
_AXIS = re.compile(rf"(?:{_PLACE}[-_ .]?)?([xyz])(?:[-_ .]?{_PLACE})?")
_PARAVIEW_AXIS = re.compile(r"points[:_]([012])")

# A word of a header with spaces, and the gap before it. Quotes and brackets hold a word together.
_WORD = re.compile(r'(\s*)((?:"[^"]{0,200}"|\([^()]{0,40}\)|\[[^\[\]]{0,40}\]|\S)+)')
_SETTING = re.compile(r"[\w.]+=")


@dataclass(frozen=True)
class ColumnName:
    """A column's name, and its parts.

    For the `text` "T (K) @ t=10", the `quantity` is "T", the `unit` "K", and the `step` "t=10".
    """

    text: str
    quantity: str
    unit: str
    step: str

    @property
    def time(self) -> float | None:
        found = _TIME.search(self.step[:_LONGEST_NAME])
        return float(found[1]) if found else None

    @property
    def axis(self) -> str | None:
        """The coordinate that the name stands for, if any."""
        quantity = self.quantity.casefold().strip("'")
        paraview = _PARAVIEW_AXIS.fullmatch(quantity)
        if paraview:
            return COORDINATES[int(paraview[1])]
        found = _AXIS.fullmatch(quantity[:_LONGEST_NAME])
        return found[1] if found else None


def parse_name(text: str) -> ColumnName:
    text = " ".join(cleaned(text).split())
    quantity, _, step = text.partition("@")
    quantity = quantity.strip()
    unit = ""
    if len(quantity) <= _LONGEST_NAME:
        found = _UNIT.search(quantity) or _LENGTH_SUFFIX.search(quantity)
        if found and found.start() > 0:
            unit = "".join(found.groups("")).strip()
            quantity = quantity[: found.start()]
    return ColumnName(text, quantity, unit, step.strip())


def with_unit(name: ColumnName, unit: str) -> ColumnName:
    """Add the unit that a row of units gives."""
    unit = unit.strip("[]() ")
    if unit in ("", "-"):
        return name
    return ColumnName(f"{name.text} ({unit})", name.quantity, name.unit or unit, name.step)


def plain_unit(unit: str) -> str:
    """Return one spelling for the same unit, such as "c" for °C, degC and C."""
    spelled = unit.casefold().replace("℃", "c").replace("μ", "u").replace("inch", "in")
    return re.sub(r"[°º\s]|deg", "", spelled)


def matching(names: Sequence[ColumnName], given: str) -> list[int]:
    """Return the columns that a user's name means, by the strictest comparison that finds any."""
    wanted = parse_name(given)

    def agrees(name: ColumnName) -> bool:
        units = {plain_unit(name.unit), plain_unit(wanted.unit)} - {""}
        return len(units) <= 1 and wanted.step in ("", name.step)

    def has_stem(name: ColumnName) -> bool:
        """Whether it is T_in, say, for T. Beside a T_out, that is not T in inches."""
        return not wanted.unit and name.text.casefold().startswith(wanted.text.casefold() + "_")

    comparisons: list[Callable[[ColumnName], bool]] = [
        lambda name: name.text == wanted.text,
        lambda name: name.quantity == wanted.quantity and agrees(name),
        lambda name: name.text.casefold() == wanted.text.casefold(),
        lambda name: name.quantity.casefold() == wanted.quantity.casefold() and agrees(name),
        lambda name: bool(name.step) and name.step.replace(" ", "") == wanted.text.replace(" ", ""),
    ]
    for compare in comparisons:
        found = [index for index, name in enumerate(names) if compare(name)]
        if any(has_stem(names[index]) for index in found):
            return sorted({*found, *(index for index, name in enumerate(names) if has_stem(name))})
        if found:
            return found
    return []


def header_readings(line: str, delimiter: str) -> list[list[ColumnName]]:
    """Return the ways to split a header into names.

    There are several where spaces also part a name's words.
    """
    if delimiter == SPACES:
        rules = (_continues_name, _continues_phrase, _continues_field)
        readings = [_join_words(line, rule) for rule in rules]
    else:
        readings = [_join_settings(trimmed(split_line(line, delimiter)))]
    return [[parse_name(text) for text in reading] for reading in readings]


def _join_settings(cells: list[str]) -> list[str]:
    """Undo the split of a name such as "T @ t=0, P=5" at its comma."""
    names: list[list[str]] = []
    for cell in cells:
        if names and "@" in names[-1][0] and "@" not in cell and _SETTING.match(cell):
            names[-1].append(cell)
        else:
            names.append([cell])
    return [", ".join(parts) for parts in names]


def _join_words(line: str, continues: Callable[[str, str, str], bool]) -> list[str]:
    """Group a line's words into names.

    `continues` is given the previous word, the gap and the next word.
    """
    names: list[list[str]] = []
    for gap, word in _WORD.findall(line.strip()):
        if names and continues(names[-1][-1], gap, word):
            names[-1].append(word)
        else:
            names.append([word])
    return [" ".join(words).replace('"', "") for words in names]


def _continues_name(previous: str, gap: str, word: str) -> bool:
    """Whether the word belongs to the previous name, as a unit or what follows an @ does."""
    if word[0] in "([@" or "/" in (word, previous) or previous == "@":
        return True
    return previous[-1] in ",;:" and bool(_SETTING.match(word))


def _continues_phrase(previous: str, gap: str, word: str) -> bool:
    """Whether the word continues a name whose words are one space apart, until its unit or time."""
    has_ended = previous[-1] in ')]"' or "=" in previous
    return _continues_name(previous, gap, word) or (gap == " " and not has_ended)


def _continues_field(previous: str, gap: str, word: str) -> bool:
    """Whether the word continues a name that only a gap of several spaces ends."""
    return _continues_name(previous, gap, word) or gap == " "
