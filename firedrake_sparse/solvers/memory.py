"""How much more memory a rank may take. Beyond it, Linux kills the process and gives no reason."""

import contextlib
import resource
from pathlib import Path

from mpi4py import MPI


def available_megabytes(comm: MPI.Comm) -> int | None:
    """The least share of any rank, or None where the system does not say."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    limits = [room / node.size for room in _room_on_node()]
    node.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):
            limits.append(address_space - 1024 * _table(Path("/proc/self/status"))["VmSize:"])
    least = comm.allreduce(min(limits, default=float("inf")), MPI.MIN)
    return None if least == float("inf") else max(int(least / 1e6), 1)


def _room_on_node() -> list[int]:
    rooms = []
    with contextlib.suppress(OSError, KeyError):
        rooms.append(1024 * _table(Path("/proc/meminfo"))["MemAvailable:"])
        # Batch schedulers and containers set their limits on a control group, or on one above it.
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip())
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, KeyError, ValueError):
                rooms.append(int((folder / "memory.max").read_text()) - _table(folder / "memory.stat")["anon"])
    return rooms


def _table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in path.read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
