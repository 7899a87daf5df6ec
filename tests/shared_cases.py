"""Two cases whose shared optimum is known."""

import numpy as np
from limit_cases import evaluated

import firedrake_sparse as fs

ALPHA = 1e-4
BETAS = {"l1": 2e-3, "l2": 2e-3, "peak": 1e-3}
WEIGHTS, FACTORS = np.array([0.25, 0.75]), (1, -0.5)


def formulas(sparsity, dim):
    """A case's state is g B, and its adjoint −g A."""
    across = "sin(pi*y)" + "*sin(pi*z)" * (dim == 3)
    A, B, beta = f"(0.01*sin(2*pi*x)*{across})", f"(sin(pi*x)*{across})", BETAS[sparsity]

    def clipped(value, most):
        return f"max(min({value}, {most}), -{most})"

    pull = {
        "l1": f"g*{A}-{clipped(f'g*{A}', beta)}",
        "l2": f"g*({A}-{clipped(A, 4 * beta / 7**0.5)})",
        "peak": clipped(f"g*{A}", f"max(max(abs({A})-4*{beta}, 5*abs({A})/8-{beta}), 0)"),
    }[sparsity]
    control = f"(({pull})/{ALPHA})"
    return control, f"({dim + 3}*pi^2*kappa*g*{A})", f"g*{B}"


def shared_problem(sparsity, dim):
    control, misfit, state = formulas(sparsity, dim)
    return fs.Problem(
        alpha=ALPHA,
        beta=BETAS[sparsity],
        sparsity=sparsity,
        diffusion="kappa",
        source=f"{dim}*pi^2*kappa*{state}-{control}",
        target=f"{state}+{misfit}",
        parameters={"kappa": 1, "g": 1},
        cases={"up": {"weight": 0.25}, "down": fs.LoadCase(weight=0.75, parameters={"kappa": 2, "g": -0.5})},
    )


def shared_optimum(sparsity, dim):
    """The objective, ∫ φ(u), and each case's ‖u‖₁."""
    control, misfit, _ = formulas(sparsity, dim)
    u, misfits = (
        np.array([evaluated(text, dim, kappa=kappa, g=g).ravel() for kappa, g in zip((1, 2), FACTORS, strict=True)])
        for text in (control, misfit)
    )
    phi = {"l1": WEIGHTS @ np.abs(u), "l2": np.sqrt(WEIGHTS @ u**2), "peak": np.abs(u).max(axis=0)}[sparsity].mean()
    objective = np.mean(WEIGHTS @ (misfits**2 + ALPHA * u**2)) / 2 + BETAS[sparsity] * phi
    return [objective, phi, *np.abs(u).mean(axis=1)]


def figures_of(solution):
    return [solution.objective, solution.control_l1, *(each.control_l1 for each in solution.cases.values())]
