"""The time of `simulate` over that of `solve`, on the same meshes, which uniform refinement gives both."""

from statistics import median

from common import solve

PROBLEMS = ("stadler1", "--max-levels=8"), ("platen", "--max-levels=4"), ("furnace", "--max-levels=7")

for problem, levels in PROBLEMS:
    seconds = {"simulate": [], "solve": []}
    cells = set()
    for command in seconds:
        solve(problem, "--marking=uniform", "--max-levels=2", command=command)
    for _ in range(3):
        for command, times in seconds.items():
            process, summary = solve(problem, "--marking=uniform", "--max-dofs=inf", levels, command=command)
            times.append(process.seconds)
            cells.add(summary["last_level"]["cells"])
    (count,) = cells
    simulated, solved = map(median, seconds.values())
    print(f"{problem}, {count:,} cells: {simulated:.1f} s / {solved:.1f} s = {simulated / solved:.2f}")
