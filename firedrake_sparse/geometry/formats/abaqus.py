"""Abaqus's input files.

meshio knows neither their heat elements, parts nor surfaces, and mixes up their sets.
"""

from collections.abc import Iterator

from ...common.errors import InputError
from .abaqus_cards import Card, cards_of
from .abaqus_mesh import LABELS_PER_INSTANCE, AbaqusMesh, Instance
from .abaqus_sets import AbaqusSets
from .elements import Elements

_SET_OF = {"NODE": "NSET", "ELEMENT": "ELSET"}
# All other keywords are skipped, but for those that follow.
_READ = {"NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"}
# These make, move or remove nodes or elements.
_REFUSED = {
    "ADJUST",
    "ELCOPY",
    "ELGEN",
    "IMPERFECTION",
    "IMPORT",
    "INCLUDE",
    "MANIFEST",
    "MODELCHANGE",
    "NCOPY",
    "NFILL",
    "NGEN",
    "NMAP",
    "SYMMETRICMODELGENERATION",
    "SYSTEM",
}
# So do these parameters of the keywords that are read.
_REFUSED_PARAMETERS = ("INPUT", "FILE", "LIBRARY", "OFFSET")
_ADVICE = (
    "Save the finished mesh, with all nodes and elements in one file, in Cartesian coordinates."
)


def read_abaqus(text: str) -> Elements:
    """A part's sets are those of all its instances together, and each instance is a region too."""
    cards = list(cards_of(text))
    for card in cards:
        _require_supported(card)
    owned = list(_with_owners(iter(cards)))

    mesh = AbaqusMesh()
    labels = {}
    for index, (card, owner) in enumerate(owned):
        if card.keyword == "NODE":
            labels[index] = mesh.add_nodes(card, owner)
        elif card.keyword == "ELEMENT":
            labels[index] = mesh.add_elements(card, owner)

    instances = {"": Instance()} | {owner.name.upper(): owner for _, owner in owned}
    assembly = next((card.option("NAME") for card in cards if card.keyword == "ASSEMBLY"), "")
    sets = AbaqusSets(mesh, instances, assembly)
    for index, (card, owner) in enumerate(owned):
        if card.keyword == "INSTANCE":
            sets.add_instance(owner)
        elif card.keyword == "SURFACE":
            sets.add_surface(card, owner)
        elif card.keyword in ("NSET", "ELSET"):
            sets.add_set(card, owner)
        elif card.parameters.get(_SET_OF[card.keyword]):
            keyword = _SET_OF[card.keyword]
            sets.extend(keyword, owner, card.parameters[keyword], labels[index])
    return sets.elements()


def _require_supported(card: Card) -> None:
    if card.keyword in _REFUSED and not _is_harmless(card):
        raise InputError(
            f"*{card.spelling} can change the geometry, and is not supported. {_ADVICE}"
        )
    if card.keyword in _READ or card.keyword == "INSTANCE":
        for parameter in _REFUSED_PARAMETERS:
            if parameter in card.parameters:
                raise InputError(f"*{card.spelling} with {parameter} is not supported. {_ADVICE}")
    if card.keyword == "NODE" and card.option("SYSTEM", "R") != "R":
        raise InputError(
            f"*NODE with SYSTEM={card.option('SYSTEM'):.20} is not supported. {_ADVICE}"
        )


def _is_harmless(card: Card) -> bool:
    """Whether a card leaves the geometry as it is, although its keyword could change it.

    *SYSTEM without data returns to the global system, and a change of contact pairs removes no
    element.
    """
    if card.keyword == "MODELCHANGE":
        return card.option("TYPE", "ELEMENT") != "ELEMENT" or "ACTIVATE" in card.parameters
    return card.keyword == "SYSTEM" and not card.data.strip()


def _with_owners(cards: Iterator[Card]) -> Iterator[tuple[Card, Instance]]:
    """The cards that are read.

    A part's come once for each instance, and are followed by the *INSTANCE itself.
    """
    parts: dict[str, list[Card]] = {}
    instances: set[str] = set()
    has_own_nodes = False
    for card in cards:
        if card.keyword == "PART":
            parts[_new_name(card, parts)] = _until("END PART", cards)
        elif card.keyword == "INSTANCE":
            instances.add(_new_name(card, instances))
            part = card.required("PART").upper()
            if part not in parts:
                raise InputError(
                    f"it refers to the part {card.parameters['PART']}, which it does not define."
                )
            instance = Instance(
                card.parameters["NAME"], part, LABELS_PER_INSTANCE * len(instances), card
            )
            for each in (*parts[part], *_until("END INSTANCE", cards), card):
                yield each, instance
        elif card.keyword in _READ:
            has_own_nodes |= card.keyword == "NODE"
            yield card, Instance()
    # Some programs write one part, and no assembly.
    if parts and not instances and not has_own_nodes:
        if len(parts) > 1:
            raise InputError(
                "it has several parts, but no *INSTANCE that places them. It may be truncated."
            )
        for card in parts.popitem()[1]:
            yield card, Instance()


def _new_name(card: Card, taken: dict[str, list[Card]] | set[str]) -> str:
    name = card.required("NAME")
    if name.upper() in taken:
        raise InputError(f"it has two of *{card.spelling} with the name {name}.")
    return name.upper()


def _until(closing: str, cards: Iterator[Card]) -> list[Card]:
    """The cards that are read, up to this keyword."""
    found: list[Card] = []
    for card in cards:
        if card.keyword == closing.replace(" ", ""):
            return found
        if card.keyword in _READ:
            found.append(card)
    raise InputError(f"the file is truncated: *{closing} is missing.")
