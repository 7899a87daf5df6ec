"""The time of a run with a contact, over that of the same run without. It should be at most 4/3."""

import time

from common import markdown
from netgen import occ

import firedrake_sparse as fs

REPEATS = 2
# By dimension and solver, the Ndof at which a run ends.
RUNS = {(2, "direct"): 1.5e5, (3, "iterative"): 4e4}


def stack(dim):
    """A heated block on a cooled plate."""
    if dim == 2:
        plate = occ.WorkPlane().Rectangle(2, 0.5).Face()
        block = occ.WorkPlane().MoveTo(0.5, 0.5).Rectangle(1, 0.5).Face()
        plate.edges.Min(occ.Y).name = "cold"
        plate.faces.name, block.faces.name = "plate", "block"
    else:
        plate = occ.Box((0, 0, 0), (2, 0.5, 2))
        block = occ.Box((0.5, 0.5, 0.5), (1.5, 1, 1.5))
        plate.faces.Min(occ.Y).name = "cold"
        plate.solids.name, block.solids.name = "plate", "block"
    return occ.OCCGeometry(occ.Glue([plate, block]), dim=dim)


def timed(dim, solver, max_dofs, contacts):
    """The seconds that a run takes, and the Ndof of all its levels together."""
    problem = fs.Problem(
        alpha=1e-3,
        beta=1e-3,
        lower=0,
        upper=20,
        target="21 + y",
        diffusion={"plate": 1, "block": 4},
        boundary={"default": {"neumann": 0}, "cold": {"dirichlet": 20}},
        contacts=contacts,
    )
    options = {"solver": solver, "max_dofs": max_dofs, "control_rtol": 1e-6}
    began = time.perf_counter()
    ndofs = [level.ndof for level in fs.adapt(problem, stack(dim), "variational", **options)]
    return time.perf_counter() - began, sum(ndofs)


def main():
    joint = {"joint": {"between": ["block", "plate"], "conductance": 10}}
    rows = []
    for (dim, solver), max_dofs in RUNS.items():
        for contacts in ({}, joint):
            timed(dim, solver, 5000, contacts)  # It compiles the kernels.
        runs = [[timed(dim, solver, max_dofs, each) for each in ({}, joint)] for _ in range(REPEATS)]
        without, having = (min(repeats) for repeats in zip(*runs, strict=True))
        figures = [f"{seconds:.2f} s, {ndof:,} Ndof in all" for seconds, ndof in (without, having)]
        rows.append([f"{dim}D, {solver}", *figures, f"{having[0] / without[0]:.2f}"])
    print(markdown(["Run", "Without", "With a contact", "Ratio"], rows))


if __name__ == "__main__":
    main()
