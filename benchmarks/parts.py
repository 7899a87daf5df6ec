"""Real CAD parts, from default settings to 500,000 Ndof.

FIREDRAKE_SPARSE_TEST_PARTS names their folder, whose SOURCES.tsv has each file in column 1 and its volume in column 5.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import markdown

# A part of about this size in still air, which is heated towards a slope.
PROBLEM = """
[domain]
file = "{file}"
[problem]
alpha = {alpha}
beta = {beta}
lower = 0
target = "(x + y + z) / {length}"
[boundary.default]
robin = {robin}
[output]
fields = "none"
report = false
"""


def run(file, volume, *flags):
    """The seconds to the first level's line and to the end, those in placing vertices, and the summary."""
    length = 2 * volume ** (1 / 3)
    with tempfile.TemporaryDirectory() as folder:
        costs = {"alpha": 1e-5 * length**4, "beta": 2e-3 * length**2, "robin": 0.3 / length}
        (problem := Path(folder, "part.toml")).write_text(PROBLEM.format(file=file, length=length, **costs))
        command = [sys.executable, "-m", "firedrake_sparse", "solve", problem, "--out", Path(folder, "out"), *flags]
        began = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            times = [time.perf_counter() - began for line in process.stdout if line.startswith("level")]
        if process.returncode:
            raise RuntimeError(f"{file} ended with status {process.returncode}")
        return times[0], time.perf_counter() - began, json.loads(Path(folder, "out", "summary.json").read_text())


if "FIREDRAKE_SPARSE_TEST_PARTS" not in os.environ:
    sys.exit(__doc__)
folder, rows = Path(os.environ["FIREDRAKE_SPARSE_TEST_PARTS"]).absolute(), []
sources = [line.split("\t") for line in (folder / "SOURCES.tsv").read_text().splitlines()[1:]]
run(folder / sources[0][0], float(sources[0][4]), "--max-levels=3")
for name, _, _, _, volume, *_ in sources:
    first, whole, summary = run(folder / name, float(volume), "--max-dofs=5e5")
    error = sum(body["meshed"] for body in summary["bodies"]) / float(volume) - 1
    size = f"{summary['last_level']['ndof']:,}", f"{error:+.2%}"
    rows.append([name, f"{first:.0f} s", f"{whole:.0f} s", *size, f"{summary['seconds']['place'] / whole:.1%}"])
    print(*rows[-1], summary["seconds"], file=sys.stderr, flush=True)
print(markdown(["Part", "First level", "Run", "Last Ndof", "Error in the volume", "Placing vertices"], rows))
