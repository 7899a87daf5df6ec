"""The time of `simulate` over that of `solve`, on the same meshes, which uniform refinement gives both."""

from common import solve

PROBLEMS = (
    ("stadler1", "--set=problem.source=x", "--max-levels=7"),
    ("platen", '--set=loads.foil={ boundary = "underside", total = 20 }', "--max-levels=4"),
)

for problem, load, levels in PROBLEMS:
    flags = load, "--marking=uniform", "--max-dofs=inf"
    seconds = []
    cells = set()
    for command in ("simulate", "solve"):
        solve(problem, *flags, "--max-levels=2", command=command)
        process, summary = solve(problem, *flags, levels, command=command)
        seconds.append(process.seconds)
        cells.add(summary["last_level"]["cells"])
        print(command, {name: round(each, 1) for name, each in summary["seconds"].items()}, flush=True)
    (count,) = cells
    simulated, solved = seconds
    print(f"{problem}, {count:,} cells: {simulated:.1f} s / {solved:.1f} s = {simulated / solved:.2f}", flush=True)
