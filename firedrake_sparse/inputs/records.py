"""Small tables of keys, which Python programs may give as dataclasses or as plain mappings."""

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, TypeVar

from ..common.errors import InputError, require_type, unknown

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Record = TypeVar("Record", bound="DataclassInstance")


def as_record(kind: type[Record], value: object, key: str) -> Record:
    """Accept a plain mapping, spelled as in a problem file, in place of a record."""
    if isinstance(value, kind):
        return value
    names = [entry.name for entry in fields(kind)]
    if not isinstance(value, Mapping):
        raise InputError(
            f"{key}: must be a table with keys from {', '.join(names)}, not {value!r}."
        )
    for name in value:
        if name not in names:
            raise InputError(f"{key}.{name}: {unknown('key', name, names)}")
    # A required key that is left out becomes None, which the problem's own check reports.
    keywords = {name: value.get(name) for name in names}
    return kind(**keywords)


def as_named_records(kind: type[Record], table: object, key: str) -> dict[str, Record]:
    """Read a table that has a record under each name."""
    return {name: as_record(kind, value, f"{key}.{name}") for name, value in named(table, key)}


def named(table: object, key: str) -> list[tuple[str, object]]:
    """List the entries of a table whose names are shown in results."""
    require_type(key, table, Mapping)
    assert isinstance(table, Mapping)
    for name in table:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"{key}: a name must be one line of text, not {name!r:.60}.")
    return list(table.items())
