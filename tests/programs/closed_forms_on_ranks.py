"""Prints what each known simulation gives in one dimension, beside what is right."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1]))

from closed_forms import KNOWN, found_and_right  # noqa: E402

found = {name: found_and_right(*case(int(sys.argv[1]))) for name, case in KNOWN.items()}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
