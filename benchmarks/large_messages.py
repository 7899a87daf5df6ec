"""Send 2.4 GB to one rank and back, as resuming a very large run does. A pickled message would end at 2 GiB."""

import numpy as np
from mpi4py import MPI

from firedrake_sparse.common.parallel import fetch_rows, gather_rows

comm, count = MPI.COMM_WORLD, 75_000_000
table = np.arange(4.0 * count).reshape(-1, 4) if comm.rank == 0 else None
back = gather_rows(comm, fetch_rows(comm, table, np.arange(count if comm.rank else 0, dtype=np.int32)))
if comm.rank == 0:
    print(f"{table.nbytes / 2**30:.2f} GiB came back {'whole' if np.array_equal(back, table) else 'CHANGED'}")
