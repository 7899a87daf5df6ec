"""Problems with limits whose optima are known."""

import numpy as np

import firedrake_sparse as fs

ALPHA, BETA, LOWER, UPPER = 1e-4, 3e-3, -20, 35
SHAPES = {2: "unit-square", 3: "unit-cube"}


def known_run(problem, dim, scheme, **options):
    """The last solution of a problem with a known optimum. In 3D, each level's search of its formulas is slow."""
    options |= {"marking": "predictive", "max_dofs": 40_000} if dim == 2 else {"maxh": 1 / 20, "max_levels": 1}
    *_, level = fs.adapt(problem, SHAPES[dim], scheme, **options)
    return level.solution


def touching(where, dim):
    """The formulas of a problem whose state touches its upper limit in a "region", on a "line" or at a "point".

    The state is B. The adjoint is P − A, where −ΔP is the multiplier less `rest`. In 3D the line is a plane.
    """
    across = "sin(pi*y)" + "*sin(pi*z)" * (dim == 3)
    A, B = f"(0.01*sin(2*pi*x)*{across})", f"(sin(pi*x)*{across})"
    rr = "((x-0.5)^2+(y-0.5)^2" + "+(z-0.5)^2" * (dim == 3) + ")"
    if where == "region":
        P, rest, room = "0", f"(20*max(0, 0.09-{rr}))", f"max(0, {rr}-0.09)"
    elif where == "line":
        P = f"(0.004*(1-abs(2*x-1))*{across})"
        rest, room = f"(-{dim - 1}*pi^2*{P})", "(x-0.5)^2"
    else:
        # A ball's Green's function, less the parabola that makes it smooth at the radius 0.4.
        r = f"min(max(sqrt({rr})/0.4, 1e-9), 1)"
        strength = 0.03
        P = f"({strength}/(2*pi)*(-log({r})-(1-{r}^2)/2))"
        ball = np.pi * 0.4**2
        if dim == 3:
            P = f"({strength}/(1.6*pi)*(1/{r}-1-(1-{r}^2)/2))"
            ball = 4 / 3 * np.pi * 0.4**3
        rest, room = f"({strength / ball}*({rr} < 0.16))", f"4*{rr}"
    pull = f"({A}-{P})"
    control = f"(min(max({pull}-{BETA}, 0)/{ALPHA}, {UPPER})+max(min({pull}+{BETA}, 0)/{ALPHA}, {LOWER}))"
    return {
        "control": control,
        "misfit": f"({dim + 3}*pi^2*{A}+{rest})",
        "source": f"{dim}*pi^2*{B}-{control}",
        "state": B,
        "upper": f"{B}+{room}",
    }


def touching_problem(where, dim, limited=True):
    formulas = touching(where, dim)
    return fs.Problem(
        alpha=ALPHA,
        beta=BETA,
        lower=LOWER,
        upper=UPPER,
        source=formulas["source"],
        target=f"{formulas['state']}+{formulas['misfit']}",
        limits={"top": fs.Limit(upper=formulas["upper"])} if limited else {},
    )


def evaluated(formula, dim, **names):
    """One of the tests' own formulas, at the midpoints of a fine grid."""
    count = 1000 if dim == 2 else 120
    axes = np.meshgrid(*[(np.arange(count) + 0.5) / count] * dim, sparse=True)
    names |= dict(zip("xyz", axes, strict=False), max=np.maximum, min=np.minimum)
    names |= {name: getattr(np, name) for name in ("sin", "pi", "sqrt", "log")}
    return eval(formula.replace("^", "**"), names)


def touching_optimum(where, dim):
    """The objective and ‖u‖₁."""
    u, misfit = (evaluated(touching(where, dim)[key], dim) for key in ("control", "misfit"))
    return np.mean(misfit**2 / 2 + ALPHA / 2 * u**2 + BETA * np.abs(u)), np.abs(u).mean()


def rod(dim=2, length=1.0, **regions):
    """A square or a cube, whose region `middle` is the slab from 0.4 to 0.6 along x."""
    slabs = {"middle": (0.4, 0.6)} | regions
    boxes = {
        name: {"box": [[a * length, *[0] * (dim - 1)], [b * length, *[length] * (dim - 1)]]}
        for name, (a, b) in slabs.items()
    }
    return {"shape": SHAPES[dim], "scale": length, "regions": boxes, "boundaries": {"ends": f"x == 0 or x == {length}"}}


# The state of a rod is 0 at its ends, and varies along x alone.
ENDS = {"ends": {"dirichlet": 0}, "default": {"neumann": 0}}
