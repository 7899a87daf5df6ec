"""A run's peak memory beyond that of its first levels, against what the memory check expects for its last level."""

from common import markdown, solve

from firedrake_sparse.loop.growth import bytes_needed

rows = []
for problem, dim, ndof in (("example2", 2, 1e6), ("fichera", 3, 4e5)):
    for solver in ("iterative", "direct"):
        for goal in ([], ["--control-tol=1e-9"]):
            flags = [f"--solver={solver}", "--marking=uniform", *goal]
            solve(problem, *flags, "--max-levels=2")
            idle, _ = solve(problem, *flags, "--max-levels=1")
            process, summary = solve(problem, *flags, f"--max-dofs={ndof}")
            last = summary["last_level"]
            used = (process.megabytes - idle.megabytes) * 2**20
            estimated = last["control_error_estimate"] is not None
            expected = bytes_needed(dim, last["cells"], solver, estimated)
            figures = f"{last['cells']:,}", f"{used / last['cells']:,.0f}", f"{expected / used:.2f}"
            rows.append([problem, solver, "yes" if estimated else "no", *figures])
print(markdown(["Problem", "Solver", "Control's error", "Cells", "Bytes for each", "Expected / used"], rows))
