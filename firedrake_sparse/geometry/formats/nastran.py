"""Nastran's bulk data, in small, large and free fields.

meshio skips the elements that it does not know.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...common.errors import InputError
from ...common.text import decode
from ...common.warning import warn
from .elements import Block, Elements, indices_of, require_distinct
from .tag_arrays import MeshWithArrays, tagged_elements

# Each element's shape and its number of corners.
_ELEMENTS = {
    "CTETRA": ("tetra", 4),
    **dict.fromkeys(["CPYRA", "CPYRAM"], ("pyramid", 5)),
    "CPENTA": ("wedge", 6),
    "CHEXA": ("hexahedron", 8),
    **dict.fromkeys(
        ["CTRIA3", "CTRIA6", "CTRIAR", "CPLSTN3", "CPLSTN6", "CPLSTS3", "CPLSTS6"], ("triangle", 3)
    ),
    **dict.fromkeys(["CQUAD", "CQUAD4", "CQUAD8", "CQUAD9", "CQUADR", "CSHEAR"], ("quad", 4)),
    **dict.fromkeys(["CPLSTN4", "CPLSTN8", "CPLSTS4", "CPLSTS8"], ("quad", 4)),
    **dict.fromkeys(["CBAR", "CBEAM", "CBEAM3", "CROD"], ("line", 2)),
}
_SYSTEMS = ("CORD2R", "CORD2C", "CORD2S")
_READ = {"GRID", "GRDSET", *_SYSTEMS, *_ELEMENTS}
_AXISYMMETRIC = re.compile(r"CTRIAA?X|CTRAX|CQUADX|C[TQ]AXI|CTRAPAX|CCONEAX|CAXI|AXIC|RINGAX")
# Other elements with an area or a volume, and cards that bring in, make or move nodes. All the rest
# are skipped.
_REFUSED = re.compile(
    r"C(TRI|TRM|TRAP|QUAD|QD|TET|I?HEX|PEN|WEDGE|PYR|IF|GEN|SUPER)|INCLUDE|BEGIN|EGRID|GRID[BGU]"
    r"|SEBULK|SELOC|SEMPLN|INSTNCE|RELOC|MDBULK|MDLOC|MDMOVE"
)
_ADVICE = "Save the finished mesh, with all nodes and elements in one file."
# The exponent of 1.5-3 has no letter.
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])")


@dataclass
class _BulkCard:
    """One entry of the bulk data, with the `fields` that follow its keyword.

    `awaited` is the label that the card's last line gives to its continuation.
    """

    keyword: str
    is_free: bool
    fields: list[str] = field(default_factory=list)
    awaited: str = ""

    def text(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def integer(self, index: int) -> int:
        """A blank field is 0."""
        text = self.text(index)
        try:
            return int(text or 0)
        except ValueError:
            raise self._bad_field(text, "a whole number") from None

    def real(self, index: int) -> float:
        """A blank field is 0."""
        text = self.text(index)
        try:
            return float(text or 0)
        except ValueError:
            pass
        try:
            return float(_BARE_EXPONENT.sub("E", text.replace("D", "E")))
        except ValueError:
            raise self._bad_field(text, "a number") from None

    def _bad_field(self, text: str, wanted: str) -> InputError:
        if text.startswith(("=", "*")):
            return _replication(self.keyword)
        return InputError(
            f"its {self.keyword} {self.text(0):.16} has {text!r:.20} in place of {wanted}."
        )


def read_nastran(content: bytes) -> Elements:
    """The elements' property numbers are the groups."""
    cards = defaultdict(list)
    rows = defaultdict(list)
    for card in _cards(_bulk_data(content)):
        if card.keyword in _ELEMENTS:
            shape, corners = _ELEMENTS[card.keyword]
            rows[shape].append([card.integer(index) for index in range(1, 2 + corners)])
        else:
            cards[card.keyword].append(card)
    numbers, points = _nodes(cards)
    tables = {shape: np.array(own, int) for shape, own in rows.items()}
    blocks = [Block(shape, indices_of(numbers, table[:, 1:])) for shape, table in tables.items()]
    properties = [table[:, 0] for table in tables.values()]
    return tagged_elements([MeshWithArrays(points, blocks, {"nastran:ref": properties})])


def _bulk_data(content: bytes) -> str:
    text = re.sub(r"\$.*", "", decode(content).upper()).expandtabs()
    start = re.search(r"(?m)^ *BEGIN +BULK.*", text)
    if start is None:
        return text.partition("ENDDATA")[0]
    bulk, ended, _ = text[start.end() :].partition("ENDDATA")
    if not ended:
        raise InputError("the file is truncated: ENDDATA is missing.")
    return bulk


def _cards(bulk: str) -> Iterator[_BulkCard]:
    """The cards that are read, each with the fields of its continuation lines."""
    card = None
    for line in bulk.splitlines():
        if not line.strip():
            continue
        is_free = "," in line
        head = (line.partition(",")[0] if is_free else line[:8]).strip()
        if head[:1].isalpha():
            if card:
                yield _complete(card)
            keyword = head.split()[0].rstrip("*")
            card = _BulkCard(keyword, is_free) if _is_read(keyword, line) else None
        elif card and head.startswith("="):
            raise _replication(card.keyword)
        elif card and card.awaited and head[1:].strip() not in ("", card.awaited):
            yield _complete(card)  # The line continues some other card.
            card = None
        if card:
            _add_fields(card, line, is_free, is_large="*" in head)
    if card:
        yield _complete(card)


def _is_read(keyword: str, line: str) -> bool:
    """Whether a card is read, or skipped. One that could change the geometry is refused."""
    if keyword in _READ or keyword.startswith("CORD"):
        return True
    if _AXISYMMETRIC.match(keyword):
        raise InputError(
            f"its {keyword} cards are axisymmetric, which is not supported: as a plane they would "
            "be another body. Revolve the section, and mesh the solid with tetrahedra."
        )
    if _REFUSED.match(keyword):
        name = " ".join(line.partition("=")[0].split()[:2]) if keyword == "BEGIN" else keyword
        raise InputError(
            f"its {name:.20} cards can change the geometry, and are not supported. {_ADVICE}"
        )
    return False


def _add_fields(card: _BulkCard, line: str, is_free: bool, is_large: bool) -> None:
    count = 4 if is_large else 8
    if is_free:
        fields = [text.strip() for text in line.split(",")[1:]]
        label = fields.pop() if len(fields) > count and fields[-1][:1] in ("", "+", "*") else ""
        fields += [""] * (count - len(fields))
    else:
        width = 64 // count
        fields = [line[start : start + width].strip() for start in range(8, 72, width)]
        label = line[72:80]
    card.fields += fields
    card.awaited = label[1:].strip()


def _complete(card: _BulkCard) -> _BulkCard:
    """Return the card, or refuse it if its continuation is not in the next line.

    The format would allow that line anywhere in the file.
    """
    needed = 0
    if card.keyword == "GRID":
        needed = 5
    elif card.keyword in _SYSTEMS:
        needed = 11
    if card.awaited and len(card.fields) < needed:
        raise InputError(
            f"its {card.keyword} {card.text(0):.16} is not followed by its continuation "
            f"{card.awaited:.16}. Sort the bulk data, unless the file is truncated."
        )
    return card


def _replication(keyword: str) -> InputError:
    return InputError(
        f"its {keyword} cards are replicated with = or *, which is not supported. {_ADVICE}"
    )


def _nodes(cards: dict[str, list[_BulkCard]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes' numbers, and their points in the basic system.

    GRDSET gives the system of those that name none.
    """
    grids = cards["GRID"]
    defaults = {card.integer(1) for card in cards["GRDSET"]} or {0}
    if len(defaults) > 1:
        raise InputError("its GRDSET cards give different coordinate systems.")
    default = defaults.pop()
    for card in grids:
        if card.is_free and card.text(5) and "." not in "".join(card.fields):
            raise InputError(
                f"node {card.text(0):.16} has too many numbers. "
                "It may be written with a decimal comma."
            )
    numbers = np.array([card.integer(0) for card in grids], int)
    systems = np.array([card.integer(1) if card.text(1) else default for card in grids], int)
    points = np.array([[card.real(2), card.real(3), card.real(4)] for card in grids]).reshape(-1, 3)

    known = {
        card.integer(0): card
        for keyword in cards
        if keyword.startswith("CORD")
        for card in cards[keyword]
    }
    if known or default:
        for system in np.unique(systems).tolist():
            points[systems == system] = _in_basic_system(points[systems == system], system, known)
    elif systems.any():  # meshio keeps the nodes' tags in that field.
        warn(
            "domain",
            "domain.file: its nodes name coordinate systems, but it defines none. "
            "They are taken as x, y, z.",
        )
    require_distinct(numbers, points)
    return numbers, points


def _in_basic_system(points: np.ndarray, system: int, known: dict[int, _BulkCard]) -> np.ndarray:
    """Convert points from this coordinate system to the basic one.

    A system has an origin, a point on its z axis and one in its xz plane, which are given in
    another system.
    """
    chain: dict[int, _BulkCard] = {}
    while system:
        card = known.get(system)
        if card is None or card.keyword not in _SYSTEMS:
            kind = f"a {card.keyword:.8}" if card else f"none of its {', '.join(_SYSTEMS)} cards"
            raise InputError(
                f"the coordinate system {system} is {kind}. Save the nodes in the basic system."
            )
        if system in chain:
            raise InputError(f"its {card.keyword} {system} is defined through itself.")
        chain[system] = card
        system = card.integer(1)

    # The frame and the kind of the system that the next one is given in.
    origin = np.zeros(3)
    axes = np.eye(3)
    kind = "CORD2R"
    for number, card in reversed(chain.items()):
        given = np.array([card.real(index) for index in range(2, 11)]).reshape(3, 3)
        origin, on_z_axis, in_xz_plane = origin + _cartesian(given, kind) @ axes
        z_axis = on_z_axis - origin
        y_axis = np.cross(z_axis, in_xz_plane - origin)
        if not y_axis.any():
            raise InputError(f"the three points of its {card.keyword} {number} lie on one line.")
        axes = np.array([np.cross(y_axis, z_axis), y_axis, z_axis])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        kind = card.keyword
    return origin + _cartesian(points, kind) @ axes


def _cartesian(points: np.ndarray, kind: str) -> np.ndarray:
    """From cylindrical (r, θ, z) or spherical (r, θ, φ) coordinates, with angles in degrees."""
    if kind == "CORD2R":
        return points
    radius = points[:, 0]
    theta = np.radians(points[:, 1])
    if kind == "CORD2C":
        return np.column_stack([radius * np.cos(theta), radius * np.sin(theta), points[:, 2]])
    phi = np.radians(points[:, 2])
    directions = np.column_stack(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    )
    return radius[:, None] * directions
