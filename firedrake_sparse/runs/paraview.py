"""solution.pvd, for ParaView."""

import re
import shutil
from pathlib import Path

from firedrake.output import VTKFile

from ..common.parallel import on_every_rank, on_root
from ..loop.level import Level
from ..storage.directory import FIELDS
from ..storage.writing import write_text
from .capture import solution_fields


def write_fields(directory: Path, level: Level, keep_earlier: bool) -> None:
    """A level's time is its number. Each has files of its own, since a VTKFile is for one mesh and one process."""
    comm, folder, name = level.mesh.comm, directory / "solution", f"level{level.number}"
    on_root(comm, lambda: folder.mkdir(exist_ok=True))
    file = on_every_rank(comm, lambda: VTKFile(str(folder / f"{name}.pvd"), comm=comm))
    on_every_rank(comm, lambda: file.write(*solution_fields(level).values()))

    def index() -> None:
        entries, dropped = [], []
        for number in range(level.number + 1):
            if (own := folder / f"level{number}.pvd").exists():
                # It names its data only once they are written, so one that was cut short names none.
                data = re.search(r'file="([^"]*)"', own.read_text())
                if data and (number == level.number or keep_earlier):
                    entries.append(f'<DataSet timestep="{number}" file="solution/{data[1]}"/>\n')
                else:
                    dropped.append(own)
        head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
        write_text(directory / FIELDS, f"{head}{''.join(entries)}</Collection>\n</VTKFile>\n")
        for own in dropped:
            own.unlink()
            shutil.rmtree(own.with_suffix(""), ignore_errors=True)

    on_root(comm, index)
