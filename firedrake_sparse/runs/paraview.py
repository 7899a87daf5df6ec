"""solution.pvd, for ParaView."""

import re
import shutil
from pathlib import Path

from firedrake.output import VTKFile

from ..files.directory import FIELDS
from ..files.storage import write_text
from ..level import Level
from ..parallel import on_root
from .capture import solution_fields


def write_fields(directory: Path, level: Level, keep_earlier: bool) -> None:
    """A level's time is its number. Each has files of its own, since a VTKFile is for one mesh and one process."""
    comm, folder, name = level.mesh.comm, directory / "solution", f"level{level.number}"
    on_root(comm, lambda: folder.mkdir(exist_ok=True))
    VTKFile(str(folder / f"{name}.pvd"), comm=comm).write(*solution_fields(level).values())
    comm.barrier()

    def index() -> None:
        entries, dropped = [], []
        for number in range(level.number + 1):
            if (own := folder / f"level{number}.pvd").exists():
                if number == level.number or keep_earlier:
                    (file,) = re.findall(r'file="([^"]*)"', own.read_text())
                    entries.append(f'<DataSet timestep="{number}" file="solution/{file}"/>\n')
                else:
                    dropped.append(own)
        head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
        write_text(directory / FIELDS, f"{head}{''.join(entries)}</Collection>\n</VTKFile>\n")
        for own in dropped:
            own.unlink()
            shutil.rmtree(own.with_suffix(""), ignore_errors=True)

    on_root(comm, index)
