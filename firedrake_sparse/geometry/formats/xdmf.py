"""XDMF files with several grids, as FEniCSx writes a mesh and its tags.

meshio reads one grid at a time.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

from ...common.errors import InputError
from ...inputs.companions import heavy_data, parse_xdmf

_INCLUDE = "{http://www.w3.org/2001/XInclude}include"
# Attributes that change what the numbers mean, and that meshio ignores, with the values that change
# nothing.
_PLAIN = {
    "BaseOffset": ("0",),
    "Offset": ("0",),
    "Order": (),
    "ItemType": ("Uniform",),
    "Seek": ("0",),
    "Endian": ("Native", "Little"),
    "Compression": ("Raw",),
}


def single_grids(content: bytes, folder: Path) -> Iterator[Element]:
    """A document for each grid that has cells.

    One that only refers to its nodes gets the first grid's.
    """
    root = parse_xdmf(content)
    for item, name, place in heavy_data(root):
        if not (folder / name).is_file():
            raise InputError(f"its data are in {name}, which is not beside it.")
        item.text = f"{(folder / name).absolute()}{place}"
    for include in root.iter(_INCLUDE):
        if include.get("href"):
            raise InputError(
                f"its xi:include of {include.get('href')} is not supported. "
                "Save all grids in one file."
            )
    grids = root.findall(".//Grid[Topology]")
    first_nodes = root.find(".//Geometry")
    if not grids or first_nodes is None:
        raise InputError("it has no grid with a Topology and a Geometry.")
    for grid in grids:
        document = Element("Xdmf", Version="3.0")
        plain = SubElement(SubElement(document, "Domain"), "Grid")
        plain.extend(grid.findall("Topology"))
        plain.extend(grid.findall("Geometry") or [first_nodes])
        _require_plain(plain)
        plain.extend(
            each for each in grid.findall("Attribute") if each.get("Center") in ("Node", "Cell")
        )
        plain.extend(each for each in grid.findall("Information") if "<map" in (each.text or ""))
        for topology in plain.findall("Topology[@TopologyType]"):
            topology.set("TopologyType", topology.attrib["TopologyType"].title())
        yield document


def _require_plain(grid: Element) -> None:
    for element in grid.iter():
        for attribute, value in element.attrib.items():
            is_stored_otherwise = attribute == "Endian" and element.get("Format") != "Binary"
            if attribute in _PLAIN and value not in _PLAIN[attribute] and not is_stored_otherwise:
                raise InputError(
                    f'its {element.tag} with {attribute}="{value:.20}" is not supported.'
                )
