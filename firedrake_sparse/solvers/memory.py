"""How much more memory a rank may take. Beyond it, Linux kills the process and gives no reason."""

import contextlib
import math
import resource
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI


@dataclass(frozen=True)
class Room:
    """The bytes that some ranks may still take together, and those that they hold."""

    free: float
    used: float
    ranks: int
    has_root: bool


def room(comm: MPI.Comm) -> list[Room]:
    """That of this rank's node, and that of its own address space. Where the system does not say, it is infinite."""
    status = {}
    with contextlib.suppress(OSError):
        status = _table(Path("/proc/self/status"))
    resident, mapped = (1024 * status.get(key, 0) for key in ("VmRSS:", "VmSize:"))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    on_node = Room(
        min(_room_on_node(), default=math.inf),
        node.allreduce(resident),
        node.size,
        node.bcast(comm.rank) == 0,
    )
    node.Free()
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return [
        on_node,
        Room(
            math.inf if limit == resource.RLIM_INFINITY else limit - mapped,
            mapped,
            1,
            comm.rank == 0,
        ),
    ]


def available_megabytes(comm: MPI.Comm) -> int | None:
    """The least share of any rank, or None where the system does not say."""
    least = comm.allreduce(min(place.free / place.ranks for place in room(comm)), MPI.MIN)
    return None if least == math.inf else max(int(least / 1e6), 1)


def _room_on_node() -> list[int]:
    with contextlib.suppress(OSError, KeyError):
        return [1024 * _table(Path("/proc/meminfo"))["MemAvailable:"], *room_in_groups()]
    return []


def room_in_groups(root: Path = Path("/")) -> list[int]:
    """Batch schedulers and containers set their limits on a control group, or on one above it."""
    rooms, listing = [], root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, used = (
            ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        )  # v1, or v2.
        group = Path(path.lstrip("/"))
        for folder in (
            root / "sys/fs/cgroup" / controllers / each for each in (group, *group.parents)
        ):
            with contextlib.suppress(OSError, KeyError, ValueError):
                rooms.append(
                    int((folder / limit).read_text()) - _table(folder / "memory.stat")[used]
                )
    return rooms


def _table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in path.read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
