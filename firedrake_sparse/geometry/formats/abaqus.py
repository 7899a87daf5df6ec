"""Abaqus's input files. meshio knows neither their heat elements, parts nor surfaces, and mixes up their sets."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ...common.errors import InputError
from .elements import SIMPLICES, Block, Elements, indices_of

# Element types, whose names give their numbers of nodes, and the shapes that those numbers mean.
_FAMILIES = {
    r"[A-Z]*C3D(\d+)": {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
    r"(?:T[23]D|R2D|DC1D)(\d)": {2: "line", 3: "line"},
    r"(?:[A-Z]*C2D|CP[ES]G?|[A-Z]*AX|D?S|STRI|[A-Z]*3D)(\d)": dict.fromkeys((3, 6), "triangle")
    | dict.fromkeys((4, 8, 9), "quad"),
}
# The corners of the faces S1, S2, ...
_FACES = {"triangle": [[0, 1], [1, 2], [2, 0]], "tetra": [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]}
_NOT_READ = ("INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_GAP = 2**32


@dataclass(frozen=True)
class _Card:
    keyword: str
    parameters: dict[str, str]
    data: str

    def lines(self) -> list[list[str]]:
        return [words for line in self.data.splitlines() if (words := _words(line))]


@dataclass
class _Model:
    """The numbers of an instance's nodes and elements are raised by its offset, which keeps them apart."""

    nodes: list[np.ndarray] = field(default_factory=list)
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)
    offsets: dict[str, int] = field(default_factory=lambda: {"": 0})
    # By keyword and by instance and name, in capitals. A surface's members are rows of an element and a face.
    sets: dict[tuple[str, str, str], list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    spellings: dict[str, str] = field(default_factory=dict)

    def add(self, card: _Card, instance: str, placement: list[list[str]]) -> None:
        given = card.parameters
        offset = self.offsets[given.get("INSTANCE", instance).upper()]
        if card.keyword in _NOT_READ and (card.data.strip() or given) or "INPUT" in given or "SYSTEM" in given:
            raise InputError(f"*{card.keyword} in this form is not supported. List all nodes and elements in one file.")
        if card.keyword == "NODE" and (lines := card.data.strip().splitlines()):
            if "." not in card.data and len(_words(lines[0])) > 4:
                raise InputError("its nodes have too many numbers. They may be written with a decimal comma.")
            table = np.array(_words(card.data), float).reshape(-1, len(_words(lines[0])))[:, :4]
            table = np.pad(table, [(0, 0), (0, 4 - table.shape[1])])
            self.nodes.append(np.column_stack([table[:, 0] + offset, _placed(table[:, 1:], placement)]))
            self._note("NSET", instance, given.get("NSET"), table[:, 0].astype(int) + offset)
        elif card.keyword == "ELEMENT" and (known := _shape(given["TYPE"].upper())):
            rows = np.array(_words(card.data), int).reshape(-1, known[1] + 1) + offset
            # A line's middle node stands between its ends.
            self.elements.append((known[0], rows[:, [0, 1, -1]] if known[0] == "line" else rows))
            self._note("ELSET", instance, given.get("ELSET"), rows[:, 0])
        elif card.keyword in ("NSET", "ELSET"):
            if "GENERATE" in given:
                ranges = [[*map(int, line), 1] for line in card.lines()]
                parts = [np.arange(first, last + 1, step) + offset for first, last, step, *_ in ranges]
            else:
                parts = [self._members(card.keyword, _words(card.data), given.get("INSTANCE", instance))]
            for part in parts:
                self._note(card.keyword, instance, given[card.keyword], part)
        elif card.keyword == "SURFACE":
            kind = "NSET" if given.get("TYPE", "").upper() == "NODE" else "SURFACE"
            for name, *face in card.lines() if given.get("TYPE", "ELEMENT").upper() in ("NODE", "ELEMENT") else ():
                members = self._members("NSET" if kind == "NSET" else "ELSET", [name], instance)
                if kind == "SURFACE":
                    number = int(face[0][1]) if face and re.fullmatch(r"[SEse]\d", face[0]) else 0
                    members = np.column_stack([members, np.full(len(members), number)])
                self._note(kind, instance, given["NAME"], members)

    def _note(self, kind: str, instance: str, name: str | None, members: np.ndarray) -> None:
        if name:
            self.spellings.setdefault(name.upper(), name)
            self.sets[kind, instance.upper(), name.upper()].append(members)

    def _members(self, kind: str, words: list[str], instance: str) -> np.ndarray:
        """Each word is a number or a set's name, perhaps after an instance's name and a dot."""
        members = [np.array([word for word in words if word.isdigit()], int) + self.offsets[instance.upper()]]
        for word in (word.upper() for word in words if not word.isdigit()):
            owner, _, name = word.partition(".")
            owner, name = (owner, name) if name and owner in self.offsets else (instance.upper(), word)
            if not name.isdigit() and (kind, owner, name) not in self.sets:
                raise InputError(f"it refers to the set {word}, which it does not define.")
            members += [np.array([int(name) + self.offsets[owner]])] if name.isdigit() else self.sets[kind, owner, name]
        return np.concatenate(members)


def read_abaqus(text: str) -> Elements:
    """A part's sets are those of all its instances together, and each instance is a region too."""
    model, parts, cards = _Model(), {}, _cards(text)

    def until(keyword: str) -> Iterator[_Card]:
        while (card := next(cards, None)) and card.keyword != keyword:
            yield card
        if card is None:
            raise InputError(f"the file is truncated: *{keyword} is missing.")

    for card in cards:
        if card.keyword == "PART":
            parts[card.parameters["NAME"].upper()] = list(until("END PART"))
        elif card.keyword == "INSTANCE":
            name, known = card.parameters["NAME"], len(model.elements)
            model.offsets[name.upper()] = _GAP * len(model.offsets)
            for each in (*parts[card.parameters["PART"].upper()], *until("END INSTANCE")):
                model.add(each, name, card.lines())
            for _, rows in model.elements[known:]:
                model._note("ELSET", "", name, rows[:, 0])
        else:
            model.add(card, "", [])
    if not model.nodes and parts:  # Some programs write one part, and no assembly.
        for card in parts.popitem()[1] if len(parts) == 1 else ():
            model.add(card, "", [])
    return _elements(model)


def _elements(model: _Model) -> Elements:
    nodes = np.concatenate([np.empty((0, 4)), *model.nodes])
    numbers = nodes[:, 0].astype(int)
    blocks = [(rows[:, 0], Block(shape, indices_of(numbers, rows[:, 1:]))) for shape, rows in model.elements]
    found = Elements(nodes[:, 1:], [block for _, block in blocks])
    merged: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
    for (kind, _, name), pieces in model.sets.items():
        merged[kind, model.spellings[name]] += pieces
    for (kind, name), pieces in merged.items():
        members = np.concatenate(pieces)
        if kind == "NSET":
            found.node_sets[name] = indices_of(numbers, members)
        elif kind == "ELSET":
            found.add_set(name, (replace(block, rows=block.rows[np.isin(own, members)]) for own, block in blocks))
        elif not members[:, 1].all():
            found.faults[name] = "is a surface that does not name its elements' faces"
        else:
            faces = [
                Block(SIMPLICES[block.dim - 1], block.rows[np.isin(own, members[members[:, 1] == face, 0])][:, corners])
                for own, block in blocks
                for face, corners in enumerate(_FACES.get(block.shape, []), start=1)
            ]
            found.add_set(name, faces)
    return found


def _cards(text: str) -> Iterator[_Card]:
    for card in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text))[1:]:
        head, _, data = re.sub(r"\A(.*,)[ \t]*\n(?=.*=)", r"\1", card).partition("\n")
        keyword, *settings = (part.strip() for part in head.split(","))
        pairs = (setting.partition("=") for setting in settings if setting)
        parameters = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
        yield _Card(" ".join(keyword.upper().split()), parameters, data)


def _words(data: str) -> list[str]:
    if '"' in data:
        return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', data)]
    return data.replace(",", " ").split()


def _shape(kind: str) -> tuple[str, int] | None:
    """With the number of nodes. Beams, springs and the like are no cells."""
    for family, shapes in _FAMILIES.items():
        if (match := re.match(family, kind)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    if re.match(r"B[23]|MASS|SPRING|DASHPOT|CONN|ROTARY|HEATCAP|PIPE|GAP|DCOUP", kind):
        return ("line", 2 + (kind[2] == "2")) if re.match("B[23][123]", kind) else None
    raise InputError(f"it has elements of type {kind}. Only triangles and tetrahedra are supported.")


def _placed(points: np.ndarray, placement: list[list[str]]) -> np.ndarray:
    """An instance is moved, and then turned by an angle about the line through two points."""
    for line in placement:
        values = np.array(line, float)
        if len(values) < 7:
            points = points + np.pad(values, (0, 3 - len(values)))
        else:
            start, axis = values[:3], values[3:6] - values[:3]
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * values[6], degrees=True)
            points = start + turn.apply(points - start)
    return points
