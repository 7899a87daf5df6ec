"""How much more memory a rank may take. Beyond it, Linux kills the process and gives no reason."""

import contextlib
import math
import resource
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI


@dataclass(frozen=True)
class Room:
    """The bytes that some `ranks` may still take together, and those that they hold."""

    free: float
    used: float
    ranks: int
    has_root: bool


def room(comm: MPI.Comm) -> list[Room]:
    """The room on this rank's node, and in its own address space. An unknown one is infinite."""
    status = {}
    with contextlib.suppress(OSError):
        status = _numbers_in(Path("/proc/self/status"))
    resident = 1024 * status.get("VmRSS:", 0)
    mapped = 1024 * status.get("VmSize:", 0)

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    on_node = Room(
        free=min(_room_on_node(), default=math.inf),
        used=node.allreduce(resident),
        ranks=node.size,
        has_root=node.bcast(comm.rank) == 0,
    )
    node.Free()

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    free = math.inf if limit == resource.RLIM_INFINITY else limit - mapped
    return [on_node, Room(free, used=mapped, ranks=1, has_root=comm.rank == 0)]


def available_megabytes(comm: MPI.Comm) -> int | None:
    """The least share that any rank has of its room, or None if the system does not say."""
    least = comm.allreduce(min(place.free / place.ranks for place in room(comm)), MPI.MIN)
    return None if least == math.inf else max(int(least / 1e6), 1)


def room_in_groups(root: Path = Path("/")) -> list[int]:
    """The free bytes of this process's control groups, and of those above them.

    That is where batch schedulers and containers set their limits.
    """
    listing = root / "proc/self/cgroup"
    if not listing.exists():
        return []
    rooms = []
    for line in listing.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        is_version_1 = bool(controllers)
        if is_version_1 and "memory" not in controllers.split(","):
            continue
        limit_file = "memory.limit_in_bytes" if is_version_1 else "memory.max"
        used_key = "total_rss" if is_version_1 else "anon"
        group = Path(path.lstrip("/"))
        for each in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / controllers / each
            with contextlib.suppress(OSError, KeyError, ValueError):
                limit = int((folder / limit_file).read_text())
                rooms.append(limit - _numbers_in(folder / "memory.stat")[used_key])
    return rooms


def _room_on_node() -> list[int]:
    with contextlib.suppress(OSError, KeyError):
        return [1024 * _numbers_in(Path("/proc/meminfo"))["MemAvailable:"], *room_in_groups()]
    return []


def _numbers_in(path: Path) -> dict[str, int]:
    """The entries of one of the kernel's tables that have a number, by their names."""
    rows = (line.split() for line in path.read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
