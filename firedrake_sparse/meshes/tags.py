"""Find the regions and boundaries that a problem names."""

from collections.abc import Sequence

import firedrake as fd

from ..common.errors import InputError, unknown
from ..inputs.values import Tag, as_tags
from .origins import Names, names_of


def numbers_of(
    mesh: fd.MeshGeometry, kind: str, wanted: Tag | Sequence[Tag], key: str
) -> list[int]:
    """The numbers of each "region" or "boundary" with these names or numbers.

    A name is tried first.
    """
    return numbers_in(names_of(mesh), kind, wanted, key)


def numbers_in(names: Names, kind: str, wanted: Tag | Sequence[Tag], key: str) -> list[int]:
    """The `numbers_of` a mesh that has these `names`."""
    known = names.tags[kind]
    numbers: set[int] = set()
    for tag in as_tags(wanted):
        found = names.numbers(kind, tag)
        if not found:
            if str(tag) in names.faults:
                raise InputError(f"{key}: {tag!r} {names.faults[str(tag)]}.")
            choices = [
                *dict.fromkeys(name for _, name in known if name),
                *sorted({number for number, _ in known}),
            ]
            raise InputError(f"{key}: {unknown(kind, tag, choices)}")
        numbers |= found
    return sorted(numbers)
