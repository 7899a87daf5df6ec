"""The files that a domain's or a field's file refers to, which a run must keep beside it."""

import re
from pathlib import Path
from xml.etree import ElementTree

from ..common.errors import InputError
from ..common.text import decode_numbers


def parse_xdmf(content: bytes) -> ElementTree.Element:
    """Parse an XDMF file. Its XML declaration is dropped, since the text is decoded already."""
    text = re.sub(r"\A\s*<\?xml.*?\?>", "", decode_numbers(content))
    return ElementTree.fromstring(text)


def heavy_data(root: ElementTree.Element) -> list[tuple[ElementTree.Element, Path, str]]:
    """List each item whose values are in another file, with that file and the place in it."""
    found = []
    for item in root.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            name, colon, place = (item.text or "").strip().partition(":")
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(f"its data are in {name}, outside its folder. Put them beside it.")
            found.append((item, Path(name), colon + place))
    return found


def companions(path: Path) -> list[Path]:
    """List the files that a file refers to, relative to its folder.

    A file that cannot be read has none, and its reader says why.
    """
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        return []
    try:
        items = heavy_data(parse_xdmf(path.read_bytes()))
    except (OSError, ElementTree.ParseError, InputError):
        return []
    return sorted({name for _, name, _ in items})
