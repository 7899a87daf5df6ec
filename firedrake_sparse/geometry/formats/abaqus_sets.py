"""The sets and surfaces of an Abaqus input file.

A name is local to its part, its instance or the assembly.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...common.errors import InputError
from .abaqus_cards import Card, words_of
from .abaqus_mesh import LABELS_PER_INSTANCE, AbaqusMesh, Instance
from .elements import SIMPLICES, Block, Elements

# The corners of the faces S1, S2, ...
_FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "tetra": [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]],
}
_FACE_NUMBERS = {f"{letter}{number}": number for letter in "SE" for number in range(1, 7)}
# A face's label is its element's times this, plus its number.
_FACE_SLOTS = 8
_COMBINATIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}
_NOTHING = np.empty(0, int)


@dataclass(frozen=True)
class _LabelSet:
    """A set of nodes, elements or faces, whose `members` are their labels in order.

    A `fault` says why the set cannot be used.
    """

    owner: Instance
    name: str
    holds: str
    members: np.ndarray
    fault: str = ""


class AbaqusSets:
    """Collects sets and surfaces.

    `instances` are by name in capitals, and include the one without a name.
    """

    def __init__(self, mesh: AbaqusMesh, instances: Mapping[str, Instance], assembly: str) -> None:
        self._instances = instances
        self._assembly = assembly
        node_labels, self._points = mesh.nodes()
        self._labels = {"NSET": node_labels, "ELSET": mesh.element_labels()}
        self._blocks = mesh.blocks(node_labels)
        # By keyword and name, in capitals, and then by their owner's name.
        self._sets: dict[tuple[str, str], dict[str, _LabelSet]] = defaultdict(dict)
        self._whole_instances: dict[str, _LabelSet] = {}

    def extend(self, keyword: str, owner: Instance, name: str, members: np.ndarray) -> None:
        """Add to a set of nodes or of elements, which may be new."""
        holds = "nodes" if keyword == "NSET" else "elements"
        self._add(keyword, _LabelSet(owner, name, holds, members))

    def add_instance(self, instance: Instance) -> None:
        """Make the instance's elements a region, unless a set has its name."""
        members = self._between("ELSET", instance.offset, instance.offset + LABELS_PER_INSTANCE - 1)
        self._whole_instances[instance.name.upper()] = _LabelSet(
            instance, instance.name, "elements", members
        )
        self._sets.setdefault(("ELSET", instance.name.upper()), {})

    def add_set(self, card: Card, owner: Instance) -> None:
        """From *NSET or *ELSET."""
        source = self._instances.get(card.option("INSTANCE", owner.name))
        if source is None:
            raise InputError(
                f"it refers to the instance {card.parameters['INSTANCE']}, "
                "which it does not define."
            )
        if card.keyword == "NSET" and "ELSET" in card.parameters:
            members = self._nodes_of(self._listed("ELSET", [card.required("ELSET")], source))
        elif "GENERATE" in card.parameters:
            members = reduce(np.union1d, self._ranges(card, source), _NOTHING)
        else:
            members = self._listed(card.keyword, words_of(card.data), source)
        self.extend(card.keyword, owner, card.required(card.keyword), members)

    def add_surface(self, card: Card, owner: Instance) -> None:
        surface = _LabelSet(owner, card.required("NAME"), "faces", _NOTHING)
        lines = [words for words in map(words_of, card.lines()) if words]
        kind = card.option("TYPE", "ELEMENT")
        if "COMBINE" in card.parameters:
            surface = self._combined(
                surface, card.option("COMBINE") or "UNION", words_of(card.data)
            )
        elif "CROP" in card.parameters:
            surface = replace(surface, fault="is a surface with CROP, which is not supported")
        elif kind == "NODE":
            members = self._listed("NSET", [words[0] for words in lines], owner)
            surface = replace(surface, holds="nodes", members=members)
        elif kind == "ELEMENT":
            surface = self._with_faces(surface, lines)
        else:
            surface = replace(
                surface, fault=f"is a surface of the type {kind}, which is not supported"
            )
        self._add("SURFACE", surface)

    def elements(self) -> Elements:
        """The mesh with its groups.

        Where a name alone does not lead to a set, INSTANCE.NAME does.
        """
        found = Elements(self._points, [block for _, block in self._blocks])
        hidden = []
        for (keyword, name), by_owner in self._sets.items():
            in_parts = [each for each in by_owner.values() if each.owner.name]
            if keyword == "NSET" and self._is_hidden_by_surface(name):
                continue
            if not by_owner:
                self._add_group(found, self._whole_instances[name])
            elif "" in by_owner:
                self._add_group(found, by_owner[""])
                hidden += in_parts
            elif keyword == "SURFACE" and "" in self._sets.get(("NSET", name), {}):
                hidden += in_parts
            elif len({each.owner.part for each in in_parts}) > 1:
                self._add_group(
                    found, replace(_union(in_parts), name="")
                )  # Together, they have only a number.
                choices = ", ".join(f"'{each.owner.name}.{each.name}'" for each in in_parts)
                found.faults[in_parts[0].name] = (
                    f"is the name of several parts' own sets. Choose among {choices}"
                )
                hidden += in_parts
            else:
                self._add_group(found, _union(in_parts))
        for each in hidden:
            self._add_group(found, replace(each, name=f"{each.owner.name}.{each.name}"))
        return found

    def _is_hidden_by_surface(self, name: str) -> bool:
        """Whether a surface of the same scope or a wider one has the name of this set of nodes.

        The name then means the surface.
        """
        surfaces = self._sets.get(("SURFACE", name), {})
        return "" in surfaces or (bool(surfaces) and "" not in self._sets["NSET", name])

    def _add_group(self, found: Elements, group: _LabelSet) -> None:
        if group.fault:
            found.faults[group.name] = group.fault
        elif group.holds == "elements":
            found.add_set(group.name, self._elements_among(group.members))
        elif group.holds == "faces":
            found.add_set(group.name, self._faces_among(group.members))
        elif group.name:
            found.node_sets[group.name] = np.flatnonzero(
                np.isin(self._labels["NSET"], group.members)
            )

    def _add(self, keyword: str, new: _LabelSet) -> None:
        by_owner = self._sets[keyword, new.name.upper()]
        earlier = by_owner.get(new.owner.name)
        by_owner[new.owner.name] = _union([earlier, new] if earlier else [new])

    def _between(self, keyword: str, first: int, last: int) -> np.ndarray:
        labels = self._labels[keyword]
        return labels[np.searchsorted(labels, first) : np.searchsorted(labels, last, side="right")]

    def _ranges(self, card: Card, source: Instance) -> Iterator[np.ndarray]:
        """The members that each line of first, last and step generates.

        Only those that exist take memory.
        """
        for line in card.lines():
            numbers = card.numbers(line, int)
            if len(numbers) not in (2, 3) or numbers[0] > numbers[1] or min(numbers) < 0:
                raise InputError(
                    f"its *{card.spelling} has the line {line.strip()!r:.60}, which is no range."
                )
            first, last = source.labels(np.array(numbers[:2], float))
            step = max(numbers[2:] + [1])
            labels = self._between(card.keyword, first, last)
            yield labels[(labels - first) % step == 0]

    def _listed(self, keyword: str, words: list[str], source: Instance) -> np.ndarray:
        """Each word is a number or a set's name, perhaps after an instance's name and a dot."""
        numbers = defaultdict(list)
        numbers[source.name.upper()] = [word for word in words if word.isdecimal()]
        members = []
        for word in dict.fromkeys(word for word in words if not word.isdecimal()):
            owner, name = self._split(word, source)
            if name.isdecimal():
                numbers[owner.name.upper()].append(name)
            else:
                members.append(self._named(keyword, word, source).members)
        members += [
            self._instances[owner].labels(np.array(own, float)) for owner, own in numbers.items()
        ]
        return np.concatenate(members)

    def _split(self, word: str, source: Instance) -> tuple[Instance, str]:
        """The owner and the name, in capitals, from [ASSEMBLY.][INSTANCE.]NAME."""
        word = word.upper()
        if self._assembly and self._assembly not in self._instances:
            word = word.removeprefix(f"{self._assembly}.")
        owner, _, name = word.partition(".")
        return (
            (self._instances[owner], name) if name and owner in self._instances else (source, word)
        )

    def _named(self, keyword: str, word: str, source: Instance) -> _LabelSet:
        owner, name = self._split(word, source)
        found = self._sets.get((keyword, name), {}).get(owner.name)
        if found is None and keyword == "ELSET":
            found = self._whole_instances.get(name)
        if found is None:
            kind = "surface" if keyword == "SURFACE" else "set"
            raise InputError(f"it refers to the {kind} {word:.80}, which it does not define.")
        return found

    def _combined(self, surface: _LabelSet, how: str, names: list[str]) -> _LabelSet:
        operands = [self._named("SURFACE", name, surface.owner) for name in names]
        if how not in _COMBINATIONS or not operands:
            return replace(
                surface, fault=f"is a surface with COMBINE={how}, which could not be read"
            )
        members = reduce(_COMBINATIONS[how], (each.members for each in operands))
        return replace(_union(operands), owner=surface.owner, name=surface.name, members=members)

    def _with_faces(self, surface: _LabelSet, lines: list[list[str]]) -> _LabelSet:
        """Each line has an element or a set of them, and a face."""
        by_face = defaultdict(list)
        for name, *face in lines:
            by_face[_FACE_NUMBERS.get(face[0].upper(), 0) if face else 0].append(name)
        faces = [
            self._listed("ELSET", names, surface.owner) * _FACE_SLOTS + face
            for face, names in by_face.items()
        ]
        fault = "is a surface that does not name its elements' faces" if 0 in by_face else ""
        return replace(surface, members=np.concatenate([_NOTHING, *faces]), fault=fault)

    def _elements_among(self, members: np.ndarray) -> list[Block]:
        return [
            replace(block, rows=block.rows[np.isin(labels, members)])
            for labels, block in self._blocks
        ]

    def _faces_among(self, members: np.ndarray) -> Iterator[Block]:
        elements, faces = np.divmod(members, _FACE_SLOTS)
        for labels, block in self._blocks:
            for face, corners in enumerate(_FACES.get(block.shape, []), start=1):
                rows = block.rows[np.isin(labels, elements[faces == face])]
                yield Block(SIMPLICES[block.dim - 1], rows[:, corners])

    def _nodes_of(self, elements: np.ndarray) -> np.ndarray:
        """The labels of their corners."""
        corners = np.concatenate(
            [_NOTHING, *(block.rows.ravel() for block in self._elements_among(elements))]
        )
        return self._labels["NSET"][corners[corners >= 0]]


def _union(sets: list[_LabelSet]) -> _LabelSet:
    """Return the union of the sets, with the first one's owner and name."""
    fault = next((each.fault for each in sets if each.fault), "")
    if len({each.holds for each in sets}) > 1:
        fault = "is a surface of both nodes and faces"
    return replace(
        sets[0], members=np.unique(np.concatenate([each.members for each in sets])), fault=fault
    )
