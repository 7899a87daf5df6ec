"""Discrete problems on tiny meshes, written out densely for a general convex solver."""

import clarabel
import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from scipy.linalg import block_diag


def dense(form):
    return fd.assemble(form * fd.dx, mat_type="aij").petscmat.convert("dense").getDenseArray().copy()


def least_objective(hessians, gradients, weights, sparsity, prices, rows, beta, budget):
    """The least Σ w (½ u·hessian u + gradient·u) + β prices·φ(u), with each case's rows (A, b) as A u ≤ b.

    The unknowns are each case's u, each case's |u|, and φ.
    """
    count, size = np.shape(gradients)
    every = np.eye((2 * count + 1) * size)
    u, magnitudes, phi = every[: count * size], every[count * size : -size], every[-size:]
    left = [block_diag(*(A for A, _ in rows)) @ u, u - magnitudes, -u - magnitudes, [prices @ phi], magnitudes]
    right = [*(b for _, b in rows), np.zeros(2 * len(u)), [budget], np.full(len(u), 1e3)]
    by_case = magnitudes.reshape(count, size, -1)
    cones = []
    if sparsity == "l2":
        cones = [-np.vstack([phi[i], np.sqrt(weights)[:, None] * by_case[:, i]]) for i in range(size)]
    else:
        left.append(np.tensordot(weights, by_case, 1) - phi if sparsity == "l1" else np.vstack(by_case - phi))
        right.append(np.zeros(len(left[-1])))
    right = np.concatenate(right)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    found = clarabel.DefaultSolver(
        sparse.csc_array(np.triu(u.T @ block_diag(*map(np.multiply, weights, hessians)) @ u)),
        (weights[:, None] * gradients).ravel() @ u + beta * prices @ phi,
        sparse.csc_array(np.vstack([*left, *cones])),
        np.append(right, np.zeros(len(cones) * (count + 1))),
        [clarabel.NonnegativeConeT(len(right)), *[clarabel.SecondOrderConeT(count + 1)] * len(cones)],
        settings,
    ).solve()
    assert str(found.status) in ("Solved", "AlmostSolved")
    return found.obj_val


def optimum_on(mesh, keys, cases, weights, sparsity="peak", degree=0, shapes=None):
    """The objective of −κ Δy + y = u with insulated sides, whose β has the weight 1 + slope x.

    A case has "kappa", "lower" and "upper", and functions of the points as its "target", "low" and "high".
    `shapes` has a column of cell values for each actuator.
    """
    V, Q = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "CG" if degree else "DG", degree)
    y, v = fd.TrialFunction(V), fd.TestFunction(V)
    K, M, B = dense(fd.inner(fd.grad(y), fd.grad(v))), dense(y * v), dense(fd.TrialFunction(Q) * v)
    x = mesh.coordinates.dat.data_ro
    squares = B.sum(axis=0)
    prices = (1 + keys.get("slope", 0) * x[:, 0]) @ B
    if shapes is not None:
        B, squares, prices = B @ shapes, squares @ shapes**2, prices @ shapes
    one = np.eye(len(squares))
    hessians, gradients, rows, constant = [], [], [], 0
    for case, weight in zip(cases, weights, strict=True):
        S, target = np.linalg.solve(case["kappa"] * K + M, B), case["target"](x)
        hessians.append(S.T @ M @ S + keys["alpha"] * np.diag(squares))
        gradients.append(-S.T @ M @ target)
        bounds = np.repeat([case["upper"], -case["lower"]], len(one))
        rows.append((np.vstack([S, -S, one, -one]), np.concatenate([case["high"](x), -case["low"](x), bounds])))
        constant += weight * target @ M @ target / 2
    costs = keys.get("beta", 0), keys.get("budget", 1e3)
    return constant + least_objective(hessians, np.array(gradients), np.array(weights), sparsity, prices, rows, *costs)


def tighten(monkeypatch):
    """Keep limits far more strictly than a run does."""
    from firedrake_sparse.solvers import limited, penalised

    monkeypatch.setattr(limited, "_OF_OBJECTIVE", 2e-7)
    monkeypatch.setattr(limited, "_NEGLIGIBLE", 1e-7)
    monkeypatch.setattr(penalised, "_SETTLED", 1e-6)


def drawn_cases(drawn, is_limited):
    """The cases of `optimum_on`, from rows of κ, the target's slope, both bounds, and the upper limit."""
    return [
        {
            "kappa": k,
            "lower": least,
            "upper": most,
            "target": lambda x, a=a: a * x[:, 0] - x[:, 1],
            "low": lambda x, high=high: np.full(len(x), high / 3 if is_limited else -99),
            "high": lambda x, high=high: (high if is_limited else 99) + x[:, 1] / 9,
        }
        for k, a, least, most, high in drawn
    ]
