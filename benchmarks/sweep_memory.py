"""The memory of a sweep of 50 cases: of the process that runs it, with its cases, over the first and last ten."""

import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path


def megabytes(pid):
    with suppress(OSError):
        own = int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 2**20
        return own + sum(map(megabytes, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))
    return 0


with tempfile.TemporaryDirectory() as folder:
    betas = [1e-3 * (1 + index / 100) for index in range(50)]
    fixed = '"adapt.max_dofs" = 5e3\n"output.report" = false\n"output.fields" = "none"'
    Path(folder, "s.toml").write_text(f'problem = "stadler1"\n[set]\n{fixed}\n[grid]\n"problem.beta" = {betas}\n')
    launcher = ["mpiexec", "-n", sys.argv[1]] if sys.argv[1:] else []
    command = [*launcher, sys.executable, "-m", "firedrake_sparse", "sweep", "s.toml"]
    sweep, lines, peaks = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True), [], [0.0] * 51
    threading.Thread(target=lambda: [lines.append(line) for line in sweep.stdout if line.startswith("[")]).start()
    while sweep.poll() is None:
        peaks[len(lines)] = max(peaks[len(lines)], megabytes(sweep.pid))
        time.sleep(0.05)
if sweep.returncode:
    sys.exit("The sweep failed.")
early, late = max(peaks[:10]), max(peaks[40:50])
print(f"{' '.join(launcher) or 'serial'}: last ten cases {late:.0f} MB / first ten {early:.0f} MB = {late / early:.2f}")
