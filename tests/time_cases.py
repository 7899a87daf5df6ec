"""Problems in time whose optima are known. The state is B sin 3t, and the adjoint −(A − C)(1 − t)."""

from functools import reduce

import firedrake as fd
import numpy as np
import pytest

import firedrake_sparse as fs

ALPHA, LOWER, UPPER = 1e-4, -20, 35
BETAS = {"l1": 3e-3, "peak": 1e-3, "l2": 1.5e-3}
SHAPES = {2: "unit-square", 3: "unit-cube"}


def pull_of(dim, limited, x, y, z=0.5):
    """A − C, and −Δ of that away from the line x = ½."""
    across = np.sin(np.pi * y) * np.sin(np.pi * z)
    A = 0.01 * np.sin(2 * np.pi * x) * across
    C = limited * 0.004 * (1 - np.abs(2 * x - 1)) * across
    return A - C, np.pi**2 * ((dim + 3) * A - (dim - 1) * C)


def control_of(sparsity, pull, t):
    a, beta, cap = np.abs(pull), BETAS[sparsity], np.where(pull > 0, UPPER, -LOWER)
    if sparsity == "l1":
        return np.sign(pull) * np.clip((a * (1 - t) - beta) / ALPHA, 0, cap)
    if sparsity == "peak":
        return np.sign(pull) * np.minimum(np.minimum(a * (1 - t), (a - np.sqrt(2 * beta * a)).clip(0)) / ALPHA, cap)
    return np.sign(pull) * np.minimum(l2_height(a, cap) * (1 - t), cap)


def l2_height(a, cap):
    """The s in |u| = min(s (1 − t), cap), which solves s (α + β / ‖u‖) = a."""
    beta = BETAS["l2"]
    height = free = (a - 3**0.5 * beta).clip(0) / ALPHA
    for _ in range(40):
        norm = cap * np.sqrt(1 - 2 * cap / (3 * np.maximum(height, cap)))
        height = np.where(free <= cap, free, a / (ALPHA + beta / norm))
    return height


def l2_height_formula(a, cap):
    """Where the cap is reached, a polynomial gives it to 0.05%."""
    joint = 3**0.5 * BETAS["l2"] + ALPHA * cap
    pulls = np.linspace(joint, 0.0125, 50)
    roots, root = np.sqrt(pulls - 0.95 * joint), f"sqrt(max({a}, {joint})-{0.95 * joint})"
    fitted = np.polyfit(roots, l2_height(pulls, cap), 5)
    assert np.polyval(fitted, roots) == pytest.approx(l2_height(pulls, cap), rel=5e-4)
    beyond = reduce(lambda inner, coefficient: f"({inner})*{root}+({coefficient})", fitted)
    return f"min(max({a}-{3**0.5 * BETAS['l2']}, 0)/{ALPHA}, {beyond})"


def magnitude_formula(sparsity, pull, cap):
    """|u| where the pull is positive, and else 0. It has no `where` or `sign`, which would be searched for jumps."""
    a, beta = f"max({pull}, 0)", BETAS[sparsity]
    uncapped = {
        "l1": f"max({a}*(1-t)-{beta}, 0)/{ALPHA}",
        "peak": f"min({a}*(1-t), max({pull}, {2 * beta})-sqrt({2 * beta}*max({pull}, {2 * beta})))/{ALPHA}",
        "l2": f"({l2_height_formula(pull, cap)})*(1-t)",
    }[sparsity]
    return f"min({uncapped}, {cap})"


def known_problem(sparsity, dim, limited=False, **time):
    across = "sin(pi*y)" + "*sin(pi*z)" * (dim == 3)
    A, B = f"(0.01*sin(2*pi*x)*{across})", f"(sin(pi*x)*{across})"
    C = f"(0.004*(1-abs(2*x-1))*{across})" if limited else "0"
    pull, beta = f"({A}-{C})", BETAS[sparsity]
    control = f"({magnitude_formula(sparsity, pull, UPPER)}-{magnitude_formula(sparsity, f'-{pull}', -LOWER)})"
    return fs.Problem(
        alpha=ALPHA,
        beta=beta,
        sparsity=sparsity,
        lower=LOWER,
        upper=UPPER,
        capacity=1,
        source=f"{B}*(3*cos(3*t)+{dim}*pi^2*sin(3*t))-{control}",
        target=f"{B}*sin(3*t)+{pull}+pi^2*({dim + 3}*{A}-{dim - 1}*{C})*(1-t)",
        limits={"top": {"upper": f"{B}*sin(3*t)+(x-0.5)^2"}} if limited else {},
        time=fs.Time(end=1, initial=0, **time),
    )


def known_optimum(sparsity, dim, limited=False):
    """The objective and ∫ φ(u), by the midpoint rule."""
    count = 200 if dim == 2 else 48
    t = (np.arange(100) + 0.5) / 100
    axes = np.meshgrid(*[(np.arange(count) + 0.5) / count] * dim)
    pull, curvature = (each.reshape(-1, 1) for each in pull_of(dim, limited, *axes))
    u = np.abs(control_of(sparsity, pull, t))
    peak = np.abs(control_of(sparsity, pull, 0))
    phi = np.mean({"l1": u, "l2": np.sqrt(np.mean(u**2, axis=1)), "peak": peak}[sparsity])
    return np.mean((pull + curvature * (1 - t)) ** 2 + ALPHA * u**2) / 2 + BETAS[sparsity] * phi, phi


def state_error(solution):
    """The largest error at any vertex and time. It is collective."""
    B = np.sin(np.pi * solution.mesh.coordinates.dat.data_ro).prod(axis=1)
    errors = [
        np.abs(y.dat.data_ro - B * np.sin(3 * t)).max() for t, y in zip(solution.times, solution.states, strict=True)
    ]
    return max(solution.mesh.comm.allgather(max(errors)))


def assert_closes_in_time(balance, end=1):
    """A body may have come to rest, so the flows at the end are measured against those of the whole run."""
    largest = max(max(abs(flow["energy"]) / end, abs(flow.get("crossing", flow["inflow"]))) for flow in balance)
    assert abs(sum(flow["inflow"] for flow in balance)) <= 1e-6 * largest, balance
    assert abs(sum(flow["energy"] for flow in balance)) <= 1e-6 * largest * end, balance


def last_level(problem, domain, scheme="p0", max_levels=1, **options):
    *_, level = fs.adapt(problem, domain, scheme, max_levels=max_levels, **options)
    return level


def control_error(solution, sparsity, limited):
    """Its distance from the optimum in L², by Gauss's rule on each step and a rule of degree 2 on each cell."""
    mesh = solution.mesh
    space = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    nodes = space.cell_node_map().values
    corners = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")).interpolate(mesh.coordinates)
    corners = corners.dat.data_ro[nodes]
    dim = corners.shape[2]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2 if dim == 2 else 6)
    near = 1 / 6 if dim == 2 else 0.1381966
    points = near + (1 - (dim + 1) * near) * np.eye(dim + 1)
    pull, _ = pull_of(dim, limited, *np.moveaxis(points @ corners, 2, 0))
    square = 0
    for start, length, control in zip(solution.times, np.diff(solution.times), solution.controls, strict=False):
        u = fd.Function(space).interpolate(control).dat.data_ro[nodes] @ points
        for share in (0.2113249, 0.7886751):
            square += length / 2 * sizes @ ((control_of(sparsity, pull, start + share * length) - u) ** 2).mean(axis=1)
    return mesh.comm.allreduce(square) ** 0.5
