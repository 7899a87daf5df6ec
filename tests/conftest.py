import os
import sys

os.environ.setdefault("OMP_NUM_THREADS", "1")
# PETSc would take pytest's arguments for its own.
del sys.argv[1:]
