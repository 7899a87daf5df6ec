"""XDMF files with several grids, as FEniCSx writes a mesh and its tags. meshio reads one grid at a time."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

from ...common.errors import InputError
from ...inputs.companions import heavy_data, parse_xdmf


def single_grids(content: bytes, folder: Path) -> Iterator[Element]:
    """A document for each grid that has cells. One that only refers to its nodes gets the first grid's."""
    root = parse_xdmf(content)
    for item, name, place in heavy_data(root):
        if not (folder / name).is_file():
            raise InputError(f"its data are in {name}, which is not beside it.")
        item.text = f"{(folder / name).absolute()}{place}"
    if not (grids := root.findall(".//Grid[Topology]")) or (nodes := root.find(".//Geometry")) is None:
        raise InputError("it has no grid with a Topology and a Geometry.")
    for grid in grids:
        document = Element("Xdmf", Version="3.0")
        plain = SubElement(SubElement(document, "Domain"), "Grid")
        plain.extend([*grid.findall("Topology"), *(grid.findall("Geometry") or [nodes])])
        plain.extend(each for each in grid.findall("Attribute") if each.get("Center") in ("Node", "Cell"))
        plain.extend(each for each in grid.findall("Information") if "<map" in (each.text or ""))
        for topology in plain.findall("Topology[@TopologyType]"):
            kind = topology.attrib["TopologyType"].title()
            topology.set("TopologyType", kind)
        yield document
