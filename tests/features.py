"""Manufactured solutions, for each extension of the paper's problem."""

import firedrake_sparse as fs

BUBBLE = "sin(pi*x) * sin(pi*y)"
PAIR = {"state": BUBBLE, "adjoint": "sin(2*pi*x) * sin(pi*y)"}
BASE = {"alpha": 0.1, "beta": 0.3, "lower": -3, "upper": 4, "exact": PAIR}
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = fs.Domain(polygon=SQUARE, regions={"west": [[0, 0], [0.5, 0], [0.5, 1], [0, 1]]})
# Its flux is continuous across x = 1/2 when the diffusion jumps from 1 to 1e4.
KINKED = "sin(2*pi*x) * sin(pi*y) * where(x < 0.5, 1, 1e-4)"
# These meet dz/dn + z = 0 on x = 1, and dz/dn = 0 on y = 1.
FLUXES = {"right": {"robin": 1, "neumann": "3 * sin(pi*y/2)"}, "top": {"neumann": 0}}
FLUX_PAIR = {"state": "x^2 * sin(pi*y/2)", "adjoint": "x * (3 - 2*x) * sin(pi*y/2)"}
FEATURES = {
    "varying coefficients": {"diffusion": "1 + x*y", "reaction": "5 + sin(3*x)"},
    "jump by region": {"diffusion": {"west": 1, "default": 1e4}, "exact": {"state": KINKED, "adjoint": KINKED}},
    "jump by expression": {"diffusion": "where(x < 0.5, 1, 1e4)", "exact": {"state": KINKED, "adjoint": KINKED}},
    "reaction by region": {"reaction": {"west": 30, "default": 0}},
    "dirichlet": {
        "boundary": {"default": {"dirichlet": "exp(x - y)"}},
        "exact": PAIR | {"state": f"{BUBBLE} + exp(x - y)"},
    },
    "neumann and robin": {"boundary": FLUXES, "exact": FLUX_PAIR},
    "control region": {"control_region": "west"},
    "observation region": {
        "observation_region": "west",
        "exact": PAIR | {"adjoint": "where(x < 0.5, sin(2*pi*x)^3, 0) * sin(pi*y)"},
    },
    "varying bounds": {"lower": "-3 + sin(3*y)", "upper": "3 * x^2 - 0.2"},
    "positive bounds": {"lower": 0.5},
    "no bounds": {"lower": None, "upper": None},
    "no sparsity": {"beta": 0},
}
