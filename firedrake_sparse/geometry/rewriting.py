"""Writes a STEP or IGES file anew, with a newer OpenCASCADE than netgen's, whose reader crashes on some sound files.

It runs as a process of its own, since the two cannot share one.
"""

import signal
import sys
from pathlib import Path

from OCP.IFSelect import IFSelect_RetDone
from OCP.IGESCAFControl import IGESCAFControl_Reader
from OCP.STEPCAFControl import STEPCAFControl_Reader, STEPCAFControl_Writer
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDocStd import TDocStd_Document


def rewrite(source: Path, result: Path) -> bool:
    """As STEP, with its names and colours. A file in which a shape fails to load is not passed on in part."""
    document, is_step = TDocStd_Document(TCollection_ExtendedString("XmlXCAF")), source.suffix == ".step"
    reader = STEPCAFControl_Reader() if is_step else IGESCAFControl_Reader()
    if reader.ReadFile(str(source)) != IFSelect_RetDone or not reader.Transfer(document):
        return False
    session = (reader.Reader() if is_step else reader).WS()
    if not session.TransferReader().TransientProcess().CheckList(False).IsEmpty(True):
        return False
    writer = STEPCAFControl_Writer()
    return bool(writer.Transfer(document) and writer.Write(str(result)) == IFSelect_RetDone)


if __name__ == "__main__":
    source, result = map(Path, sys.argv[1:])
    signal.alarm(60 + source.stat().st_size // 100_000)
    sys.exit(not rewrite(source, result))
