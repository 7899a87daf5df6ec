"""For each problem file, prints the temperature at its one sensor, or the refusal."""

import json
import math
import sys
from pathlib import Path

import firedrake as fd

import firedrake_sparse as fs


def temperature(file, out):
    try:
        run = fs.run(file, out, set={"adapt.max_levels": 2})
    except fs.InputError as error:
        return str(error)
    return math.sqrt(2 * run.solution.objective)


folder, *files = map(Path, sys.argv[1:])
found = [temperature(file, folder / f"out-{index}") for index, file in enumerate(files)]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
