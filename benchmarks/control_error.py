"""The estimate of the control's error over the true one, beside the paper's effectivity.

Each entry is the range over the levels from 5,000 Ndof up in 2D, and from 50,000 in 3D.
"""

import math
import sys
from dataclasses import replace

import firedrake as fd
from common import markdown, settings, span

import firedrake_sparse as fs
from firedrake_sparse.meshes.refinement import bisect, refined_mesh, refiner_of

SCHEMES, ALPHAS = ("p0", "p1", "variational"), (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
NEUMANN = fs.Problem(
    alpha=1, beta=0.3, lower=-3, upper=4, diffusion="1 + x*y", boundary={"top": {"neumann": 0}},
    exact={"state": "sin(pi*x) * sin(pi*y/2)", "adjoint": "sin(2*pi*x) * sin(pi*y/2)"},
)  # fmt: skip


def table(name):
    problem, domain = (NEUMANN, "unit-square") if name == "neumann" else (settings(name).problem, settings(name).domain)
    least, most = (5e4, 5e4) if name == "cube" else (5e3, 1.5e4)
    rows = []
    for alpha in ALPHAS:
        rows.append([name, f"{alpha:g}"])
        for scheme in SCHEMES:
            ratios, effectivities = [], []
            options = {"indicator": "paper", "max_dofs": 1e7, "errors": False}
            for level in fs.adapt(replace(problem, alpha=alpha), domain, scheme, **options):
                if level.ndof >= least:
                    true = fs.true_error(level.solution)
                    solver = "iterative" if name == "cube" else "direct"
                    ratios.append(fs.estimate_control_error(level.solution, solver=solver).total / true.control)
                    effectivities.append(level.estimator / true.total)
                if level.ndof >= most:
                    break
            rows[-1] += [span(ratios, ".2f"), span(effectivities, ".2g")]
        print(*rows[-1], file=sys.stderr, flush=True)
    return rows


def against_finer_solution(scheme):
    """The reference is the variational solution after three uniform refinements, so on 64 times the cells."""
    case = settings("stadler1")
    coarse = next(level.solution for level in fs.adapt(case.problem, case.domain, scheme) if level.ndof >= 5000)
    mesh, carried = coarse.mesh, [coarse.adjoint, coarse.control if scheme == "p1" else coarse.adjoint]
    for _ in range(3):
        bisect(refiner := refiner_of(mesh, carried), fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
        mesh, carried = refined_mesh(refiner, fd.COMM_WORLD, carried)
    reference = fs.solve(case.problem, mesh, "variational")
    if scheme == "p0":
        control = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(coarse.control)
    else:
        control = carried[1] if scheme == "p1" else replace(reference, adjoint=carried[0]).control_expression
    error = math.sqrt(fd.assemble((reference.control_expression - control) ** 2 * fd.dx(degree=8)))
    return [scheme, f"{coarse.ndof:,}", f"{reference.ndof:,}", f"{fs.estimate_control_error(coarse).total / error:.3f}"]


wanted = sys.argv[1:] or ["example1", "example2", "neumann", "cube", "stadler1"]
header = ["Problem", "α", *(title for scheme in SCHEMES for title in (f"`{scheme}`", "paper's"))]
print(markdown(header, [row for name in wanted if name != "stadler1" for row in table(name)]), end="\n\n")
if "stadler1" in wanted:
    print(markdown(["Scheme", "Ndof", "Reference Ndof", "Estimate / error"], map(against_finer_solution, SCHEMES)))
