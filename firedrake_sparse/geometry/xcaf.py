"""Read a STEP or IGES file with OpenCASCADE's XCAF, for its names and colours, or to rewrite it.

netgen's reader loses names and colours in assemblies, and crashes on some sound files. This
OpenCASCADE is newer than netgen's, and the two cannot share a process, so this module runs as a
process of its own.
"""

import json
import re
import signal
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from . import preloading  # noqa: F401

# isort: split
from OCP.BRepGProp import BRepGProp
from OCP.GProp import GProp_GProps
from OCP.IFSelect import IFSelect_RetDone
from OCP.IGESCAFControl import IGESCAFControl_Reader
from OCP.Interface import Interface_Static
from OCP.Quantity import Quantity_Color
from OCP.STEPCAFControl import STEPCAFControl_Reader, STEPCAFControl_Writer
from OCP.StepData import StepData_StepModel
from OCP.StepRepr import StepRepr_NextAssemblyUsageOccurrence
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDF import TDF_ChildIterator, TDF_Label
from OCP.TDocStd import TDocStd_Document
from OCP.TopAbs import TopAbs_EDGE, TopAbs_FACE, TopAbs_SHAPE, TopAbs_SOLID
from OCP.TopExp import TopExp_Explorer
from OCP.TopoDS import TopoDS_Shape
from OCP.XCAFDoc import (
    XCAFDoc_ColorCurv,
    XCAFDoc_ColorGen,
    XCAFDoc_ColorSurf,
    XCAFDoc_ColorTool,
    XCAFDoc_ShapeTool,
)
from OCP.XCAFPrs import (
    XCAFPrs_DocumentExplorer,
    XCAFPrs_DocumentExplorerFlags_OnlyLeafNodes,
    XCAFPrs_DocumentNode,
)

from ..common.subprocesses import end_with_parent
from .labels import Label, signature

# What writers call a part, an instance or a face that has no name.
_NO_NAME = re.compile(
    r"Open CASCADE STEP.*|COMPOUND|SOLID|SHELL|FACE|NAUO\d*|NONE|=>\[.*|default"
    r"|Next assembly relationship|\d*"
)
# By dimension: the type of shape, and what integrates over it.
_KINDS = {
    1: (TopAbs_EDGE, BRepGProp.LinearProperties_s),
    2: (TopAbs_FACE, BRepGProp.SurfaceProperties_s),
    3: (TopAbs_SOLID, BRepGProp.VolumeProperties_s),
}


def read_document(source: Path, whole: bool) -> TDocStd_Document | None:
    """Return the file's document, or None if it cannot be read.

    With `whole`, that includes a file in which any shape fails to load.
    """
    is_step = source.suffix == ".step"
    reader = STEPCAFControl_Reader() if is_step else IGESCAFControl_Reader()
    Interface_Static.SetIVal_s("read.stepcaf.subshapes.name", 1)
    if reader.ReadFile(str(source)) != IFSelect_RetDone:
        return None
    if is_step:
        _prefer_instance_names(reader.Reader().StepModel())
    document = TDocStd_Document(TCollection_ExtendedString("XmlXCAF"))
    if not reader.Transfer(document):
        return None
    session = (reader.Reader() if is_step else reader).WS()
    failures = session.TransferReader().TransientProcess().CheckList(False)
    return None if whole and not failures.IsEmpty(True) else document


def _prefer_instance_names(model: StepData_StepModel) -> None:
    """Make XCAF call an instance by its name, as CAD programs do, and not by its description."""
    for number in range(1, model.NbEntities() + 1):
        entity = model.Value(number)
        name = entity.Name() if isinstance(entity, StepRepr_NextAssemblyUsageOccurrence) else None
        if name is not None and not _NO_NAME.fullmatch(name.ToCString().strip()):
            entity.SetDescription(name)


def labels_of(document: TDocStd_Document) -> Iterator[Label]:
    """Yield the labels of each placed part, and then those of its solids, faces and edges."""
    explorer = XCAFPrs_DocumentExplorer(document, XCAFPrs_DocumentExplorerFlags_OnlyLeafNodes)
    while explorer.More():
        yield from _labels_of_part(explorer.Current())
        explorer.Next()


def _labels_of_part(node: XCAFPrs_DocumentNode) -> Iterator[Label]:
    shape = XCAFDoc_ShapeTool.GetShape_s(node.RefLabel).Moved(node.Location)
    names = (*_names(node.RefLabel), *_names(node.Label))
    colour = _code(node.Style.GetColorSurf()) if node.Style.IsSetColorSurf() else None
    if names or colour:
        loose_faces = [(2, face) for face in _inside(shape, 2, outside=TopAbs_SOLID)]
        for dim, piece in [*((3, solid) for solid in _inside(shape, 3)), *loose_faces]:
            yield Label(dim, _signature(piece, dim), part_names=names, colour=colour)

    # What an instance says of its own faces comes after what the part says. It is placed in the
    # parent's coordinates.
    owners = [(node.RefLabel, node.Location)]
    if not node.Label.IsEqual(node.RefLabel):
        owners.append((node.Label, node.Location.Multiplied(node.LocalTrsf.Inverted())))
    for owner, location in owners:
        members = [(XCAFDoc_ShapeTool.GetShape_s(label), label) for label in _children(owner)]
        members = [(member, label) for member, label in members if not member.IsNull()]
        # A face's own colour comes after its shell's.
        for member, label in sorted(members, key=lambda pair: pair[0].ShapeType().value):
            yield from _labels_of_member(member.Moved(location), label)


def _labels_of_member(shape: TopoDS_Shape, label: TDF_Label) -> Iterator[Label]:
    dim = next((dim for dim in (3, 2, 1) if _inside(shape, dim)), None)
    if dim is None:
        return
    # The name of a shell or a wire is not that of each face or edge in it.
    name = next(iter(_names(label)), None) if shape.ShapeType() == _KINDS[dim][0] else None
    colour = _colour(label, dim)
    if name or colour:
        for piece in _inside(shape, dim):
            yield Label(dim, _signature(piece, dim), name=name, colour=colour)


def _children(label: TDF_Label) -> Iterator[TDF_Label]:
    children = TDF_ChildIterator(label)
    while children.More():
        yield children.Value()
        children.Next()


def _inside(shape: TopoDS_Shape, dim: int, outside: object = TopAbs_SHAPE) -> list[TopoDS_Shape]:
    """Return a shape's solids, faces or edges, without those in a shape of the type `outside`."""
    found = []
    explorer = TopExp_Explorer(shape, _KINDS[dim][0], outside)
    while explorer.More():
        found.append(explorer.Current())
        explorer.Next()
    return found


def _names(label: TDF_Label) -> tuple[str, ...]:
    """Return the label's name, if it has one that means something."""
    attribute = TDataStd_Name()
    kind = TDataStd_Name.GetID_s()
    if not label.IsAttribute(kind) or not label.FindAttribute(kind, attribute):
        return ()
    name = attribute.Get().ToExtString()
    return () if _NO_NAME.fullmatch(name.strip()) else (name,)


def _colour(label: TDF_Label, dim: int) -> str | None:
    colour = Quantity_Color()
    for kind in (XCAFDoc_ColorCurv if dim == 1 else XCAFDoc_ColorSurf, XCAFDoc_ColorGen):
        if XCAFDoc_ColorTool.GetColor_s(label, kind, colour):
            return _code(colour)
    return None


def _code(colour: Quantity_Color) -> str:
    return Quantity_Color.ColorToHex_s(colour).ToCString().lower()


def _signature(shape: TopoDS_Shape, dim: int) -> tuple[float, ...]:
    properties = GProp_GProps()
    _KINDS[dim][1](shape, properties)
    matrix = properties.MatrixOfInertia()
    inertia = [matrix.Value(row, column) for row in (1, 2, 3) for column in (1, 2, 3)]
    return signature(dim, properties.Mass(), properties.CentreOfMass().Coord(), inertia)


def main(source: Path, result: Path) -> bool:
    """Write the labels if `result` is a .json file, and otherwise the whole document as STEP."""
    wants_labels = result.suffix == ".json"
    document = read_document(source, whole=not wants_labels)
    if document is None:
        return False
    if wants_labels:
        result.write_text(json.dumps([asdict(label) for label in labels_of(document)]))
        return True
    writer = STEPCAFControl_Writer()
    return bool(writer.Transfer(document) and writer.Write(str(result)) == IFSelect_RetDone)


if __name__ == "__main__":
    end_with_parent()
    source, result = map(Path, sys.argv[1:])
    # Reading is quick unless the file is damaged.
    signal.alarm(60 + source.stat().st_size // 100_000)
    sys.exit(not main(source, result))
