"""Run the benchmarks: scripts/with-env python benchmarks/run.py [NAME ...]. Without names, all of them.

Each ratio is taken side by side, after a short run that compiles the kernels. Let nothing else run meanwhile.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean, median

from common import solve, timed, warm

HERE = Path(__file__).parent
# The plain Firedrake script is stopped once it has taken this many times as long as we did.
PATIENCE = float(os.environ.get("FIREDRAKE_SPARSE_PATIENCE", 100))
LARGE = ("example2", "--max-dofs=2.4e6", "--subdivisions=2"), ("fichera", "--max-dofs=1.5e6")
LARGE_FLAGS = "--solver=iterative", "--marking=predictive", "--set=output.checkpoint=true"


def describe(process, summary):
    last = summary["last_level"]
    return f"{process.seconds:.1f} s, {process.megabytes:.0f} MB, {last['ndof']:,} Ndof, {last['cells']:,} cells"


def phases(summary):
    return ", ".join(f"{name} {seconds:.1f}" for name, seconds in summary["seconds"].items() if seconds >= 0.05)


def script(name, *arguments):
    subprocess.run([sys.executable, HERE / name, *arguments], check=True)


def ngsolve():
    data = Path(os.environ.get("XDG_DATA_HOME", Path.home() / ".local/share"), "firedrake-sparse")
    venv = Path(os.environ.get("FIREDRAKE_SPARSE_HOME", data), "ngsolve-6.2.2608")
    if not (venv / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", venv], check=True)
        subprocess.run([venv / "bin/pip", "install", "--quiet", "ngsolve==6.2.2608", "scipy"], check=True)
        (venv / "ready").touch()
    peer = [venv / "bin/python", "-I", HERE / "peer_ngsolve.py"]
    timed(*peer, 1)
    warm("example2")
    theirs = timed(*peer, 0.025, one_core=True)
    print(f"NGSolve: {theirs.seconds:.1f} s, {theirs.megabytes:.0f} MB, last level {theirs.output.splitlines()[-1]}")
    best = ["--marking=predictive", "--solver=iterative", "--subdivisions=2"]
    for flags in (best, ["--marking=predictive"], ["--marking=maximum"]):
        process, summary = ours = solve("example2", "--tol=0.025", *flags, one_core=True)
        print(f"{' '.join(flags)}: {describe(*ours)}, {summary['levels']} levels; {phases(summary)}")
        print(f"  ours / NGSolve = {process.seconds / theirs.seconds:.2f}")
        print(f"  the whole process / its last level = {process.seconds / summary['last_level']['seconds']:.2f}")


def plain_script(problem, ndof):
    command = [sys.executable, HERE / "plain_firedrake.py", problem]
    timed(*command, 500 if problem == "example2" else 300)
    warm(problem)
    ours = solve(problem, f"--max-dofs={ndof}", one_core=True)
    theirs = timed(*command, ndof, limit=PATIENCE * ours[0].seconds, one_core=True)
    print(f"ours: {describe(*ours)}\nplain: {theirs.seconds:.1f} s, last level {theirs.output.splitlines()[-1]}")
    print(f"plain / ours {'=' if theirs.finished else '>'} {theirs.seconds / ours[0].seconds:.1f}")


def plain_2d():
    plain_script("example2", 300_000)


def plain_3d():
    plain_script("fichera", 100_000)


def one_mesh():
    script("one_mesh.py")


def growth():
    warm("example2")
    runs = [solve("example2", "--solver=iterative", f"--max-dofs={ndof}") for ndof in (3e5, 3e6)]
    print(*(f"{describe(*run)}; last level {run[1]['last_level']['seconds']:.1f} s" for run in runs), sep="\n")
    for label, cost in {
        "time": lambda process, _: process.seconds,
        "the last level's time": lambda _, summary: summary["last_level"]["seconds"],
        "memory": lambda process, _: process.megabytes,
    }.items():
        small, large = (cost(*run) / run[1]["last_level"]["ndof"] for run in runs)
        print(f"{label} per Ndof, large / small = {large / small:.2f}")


def ranks():
    """The ceiling is the machine's throughput with two serial runs at once, over that with one."""
    for problem, *flags in LARGE:
        warm(problem, "--subdivisions=2", *LARGE_FLAGS, ranks=2)
        task = problem, *flags, *LARGE_FLAGS
        speed_ups, ceilings = [], []
        for _ in range(5):
            one, two = (solve(*task, ranks=count) for count in (1, 2))
            with ThreadPoolExecutor(2) as pool:
                both = max(process.seconds for process, _ in pool.map(lambda each: solve(*each), [task, task]))
            speed_ups.append(one[0].seconds / two[0].seconds)
            ceilings.append(2 * one[0].seconds / both)
            for count, run in enumerate((one, two), start=1):
                print(f"{problem} on {count}: {describe(*run)}; {phases(run[1])}")
            print(f"  speed-up = {speed_ups[-1]:.2f}, ceiling = {ceilings[-1]:.2f}")
        speed_up, ceiling = median(speed_ups), median(ceilings)
        print(f"{problem}, medians: speed-up {speed_up:.2f} / ceiling {ceiling:.2f} = {speed_up / ceiling:.2f}")


def large_messages():
    subprocess.run(["mpiexec", "-n", "2", sys.executable, HERE / "large_messages.py"], check=True)


def data():
    script("data.py")


def terms():
    script("terms.py")


def features():
    script("features.py")


def many_keys():
    script("many_keys.py")


def against_release():
    script("against_release.py")


def simulate():
    script("simulate.py")


def given():
    script("given.py")


def placing():
    script("placing.py")


def cases():
    script("cases.py")


def in_time():
    script("in_time.py")


def studies():
    subprocess.run([Path(__file__).parents[1] / "scripts/test", "-m", "study"], check=True)


def contacts():
    script("contacts.py")


def sides():
    script("sides.py")


def predictive():
    script("predictive.py")


def subdivided():
    script("subdivided.py")


def multigrid():
    script("multigrid.py")


def root_share():
    for problem, *flags in LARGE:
        warm(problem, "--subdivisions=2", *LARGE_FLAGS)
        found = {}
        for count in (1, 4):
            task = problem, *flags, *LARGE_FLAGS
            process, _ = solve(*task, ranks=count, program=[HERE / "root_share.py"])
            found[count] = json.loads(process.output.splitlines()[-1])
        alone = found[1]["alone"]
        steps = ", ".join(f"{name} {seconds:.2f}" for name, seconds in alone.items() if seconds >= 0.02)
        print(f"{problem}: rank 0 alone {sum(alone.values()) / found[1]['whole']:.1%} of {found[1]['whole']:.1f} s")
        first, *others = found[4]["megabytes"]
        print(f"  {steps}\n  on 4 ranks: {first:.0f} MB / {mean(others):.0f} MB = {first / mean(others):.2f}")


def largest():
    for problem, *flags in (("example2", "--max-dofs=1.7e7"), ("fichera", "--max-dofs=5e6", "--subdivisions=0")):
        run = solve(problem, "--solver=iterative", "--marking=predictive", *flags)
        print(f"{problem}: {describe(*run)}; last level {run[1]['last_level']['seconds']:.1f} s; {phases(run[1])}")


def control_tolerance():
    """The time without the estimate is the same run's, less the phase that computes it."""
    for problem, scheme, tolerance in (
        ("example2", "p0", 5e-3),
        ("stadler1", "variational", 2e-3),
        ("cube", "p1", 0.1),
    ):
        solve(problem, f"--scheme={scheme}", "--control-tol=1e3", "--max-levels=3")
        process, summary = run = solve(
            problem, f"--scheme={scheme}", f"--control-tol={tolerance}", "--indicator=control"
        )
        ratio = process.seconds / (process.seconds - summary["seconds"]["control_error"])
        estimates = f"{process.output.count('control error')} of {summary['levels']} levels"
        print(f"{problem} {scheme} to {tolerance:g}: {describe(*run)}; {estimates}; with / without = {ratio:.2f}")


def small_alpha():
    for flags in ([], ["--scheme=p1"], ["--scheme=variational"], ["--solver=iterative"]):
        tasks = [("stadler2", "--beta=1e-4", f"--alpha={alpha}", "--max-dofs=2e4", *flags) for alpha in (1e-4, 1e-10)]
        warm(*tasks[1])
        runs = [solve(*task) for task in tasks]
        print(*flags, *(f"{describe(*run)}, {run[1]['levels']} levels;" for run in runs))
        print(f"  α = 1e-10 / α = 1e-4 = {runs[1][0].seconds / runs[0][0].seconds:.1f}")


def memory_model():
    script("memory_model.py")


def reading():
    script("reading.py")


def parts():
    script("parts.py")


def hard_cases():
    script("hard_cases.py")


def sweep_memory():
    script("sweep_memory.py")
    script("sweep_memory.py", "2")


def control_error():
    script("control_error.py")


def control_marking():
    script("control_marking.py")


def report_size():
    script("report_size.py")


ALL = (
    ngsolve, plain_2d, plain_3d, one_mesh, growth, ranks, root_share, largest, reading, parts,
    large_messages, predictive, subdivided, multigrid, data, terms, sides, features, many_keys, against_release,
    control_tolerance, small_alpha, memory_model, sweep_memory, control_error, hard_cases, control_marking, report_size,
    simulate, contacts, given, placing, cases, in_time, studies,
)  # fmt: skip

if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    by_name = {benchmark.__name__: benchmark for benchmark in ALL}
    if not set(sys.argv[1:]) <= by_name.keys():
        sys.exit(f"The benchmarks are: {' '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        print(f"\n== {name}")
        by_name[name]()
