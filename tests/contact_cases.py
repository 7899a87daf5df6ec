"""Problems with a contact whose answers are known: closed forms, and manufactured optima."""

import math
from dataclasses import dataclass

import firedrake as fd
import sympy as sp
from manufactured import ALPHA, BETA, LOWER, UPPER, projection, text, x, y
from netgen import occ

import firedrake_sparse as fs
from firedrake_sparse.discretisation.fields import as_ufl, region_indicator
from firedrake_sparse.discretisation.spaces import Spaces

INSULATED = {"default": {"neumann": 0}}
LEFT = [[0, 0], [0.5, 0], [0.5, 1], [0, 1]]
RIGHT = [[0.5, 0], [1, 0], [1, 1], [0.5, 1]]
HALVES = fs.Domain(polygon=[[0, 0], [1, 0], [1, 1], [0, 1]], regions={"a": LEFT, "b": RIGHT})
UNEVEN = 3 + sp.cos(sp.pi * y)


def joint(conductance, between=("a", "b")):
    return {"joint": {"between": list(between), "conductance": conductance}}


def named(shape, name):
    (shape.solids or shape.faces).name = name
    return shape


def sides(shape, dim):
    return shape.edges if dim == 2 else shape.faces


def brick(dim, low, high):
    if dim == 3:
        return occ.Box(tuple(low), tuple(high))
    return occ.WorkPlane().MoveTo(*low[:2]).Rectangle(high[0] - low[0], high[1] - low[1]).Face()


def round_rod(dim, radius, height=0.25):
    if dim == 3:
        return occ.Cylinder((0, 0, 0), occ.Z, radius, height)
    return occ.WorkPlane().Circle(0, 0, radius).Face()


def geometry(dim, *bodies):
    return occ.OCCGeometry(occ.Glue(list(bodies)), dim=dim)


@dataclass
class ClosedForm:
    """`crossing` goes from a to b, over a face of this `size`, where the state falls by `jump`."""

    problem: fs.Problem
    domain: object
    crossing: float
    jump: float
    size: float
    point: tuple
    at_point: float


def blocks(dim, length=1.0, degree=1.0, conductance=4.0):
    """Block a is heated, and is held only through the contact. Block b is cold at its far end."""
    a = named(brick(dim, (0, 0, 0), (length, length, length)), "a")
    b = named(brick(dim, (length, 0, 0), (3 * length, length, length)), "b")
    sides(b, dim).Max(occ.X).name = "cold"
    flux = 60 * degree / length
    problem = fs.Problem(
        diffusion={"a": 2, "b": 5},
        source={"a": flux / length, "b": 0},
        boundary=INSULATED | {"cold": {"dirichlet": 20 * degree}},
        contacts=joint(conductance / length),
    )
    size = length ** (dim - 1)
    jump = 60 * degree / conductance
    in_middle = degree * (20 + 60 * 2 / 5 + 60 / (2 * 2) * (1 - 0.5**2)) + jump
    return ClosedForm(problem, geometry(dim, a, b), flux * size, jump, size, (length / 2,) * 3, in_middle)


def tubes(dim):
    """A quarter of two tubes, with the radii 1, 1.5 and 2. The inside is hot and the outside cold."""
    rods = [round_rod(dim, radius) for radius in (1, 1.5, 2)]
    for rod, name in zip(rods, ("hot", "between", "cold"), strict=True):
        sides(rod, dim)[0].name = name
    quarter = brick(dim, (0, 0, -1), (3, 3, 1))
    a = named((rods[1] - rods[0]) * quarter, "a")
    b = named((rods[2] - rods[1]) * quarter, "b")
    problem = fs.Problem(
        diffusion={"a": 2, "b": 5},
        boundary=INSULATED | {"hot": {"dirichlet": 100}, "cold": {"dirichlet": 20}},
        contacts=joint(4),
    )
    per_radian = 80 / (math.log(1.5) / 2 + 1 / (4 * 1.5) + math.log(2 / 1.5) / 5)
    share = math.pi / 2 * (0.25 if dim == 3 else 1)
    jump = per_radian / (4 * 1.5)
    at_point = 100 - per_radian * math.log(math.hypot(1, 1)) / 2
    return ClosedForm(problem, geometry(dim, a, b), share * per_radian, jump, 1.5 * share, (1, 1, 0.1), at_point)


def contact_row(solution):
    (row,) = (row for row in solution.balance if row["kind"] == "contact")
    return row


@dataclass
class Optimum:
    """`problem` has data that SymPy derived, and `with_exact` lets the package derive them."""

    problem: fs.Problem
    with_exact: fs.Problem | None
    domain: object
    control: dict

    def control_error(self, solution):
        """In L², and as a share of the control."""
        mesh = solution.mesh
        in_a = region_indicator(Spaces(mesh), "a", "")
        exact = fd.conditional(in_a > 0.5, *(as_ufl(self.control[name], "", mesh) for name in "ab"))
        dx = fd.dx(domain=mesh, degree=8)
        error = math.sqrt(fd.assemble((exact - solution.control_expression) ** 2 * dx))
        return error, error / math.sqrt(fd.assemble(exact**2 * dx))


def optimum_of_halves(conductance=UNEVEN, cubic=0):
    """The unit square is held at 0 at its ends. Its halves conduct by 1 and 3, and lose `cubic` state³."""
    half = sp.Rational(1, 2)

    def pair(across):
        """Its slope is 1 on the left, so it rises by 1 / conductance, and goes on with 1 / 3."""
        start = 1 + 2 / conductance
        return x * across, (1 - x) * (start + 2 * (start + sp.Rational(1, 3)) * (x - half)) * across

    states = pair(2 + sp.cos(2 * sp.pi * y))
    adjoints = pair(-2 + sp.cos(sp.pi * y) / 2)

    def diffused(f, kappa):
        return -kappa * (sp.diff(f, x, 2) + sp.diff(f, y, 2))

    def by_half(left, right):
        return f"where(x < 0.5, {text(left)}, {text(right)})"

    both = list(zip(states, adjoints, (1, 3), strict=True))
    common = {
        "alpha": ALPHA,
        "beta": BETA,
        "lower": LOWER,
        "upper": UPPER,
        "diffusion": {"a": 1, "b": 3},
        "nonlinearity": f"{cubic} * state^3" if cubic else None,
        "boundary": {1: {"neumann": 0}, 3: {"neumann": 0}},
        "contacts": joint(text(conductance)),
    }
    problem = fs.Problem(
        source=by_half(*(diffused(Y, k) + cubic * Y**3 - projection(P) for Y, P, k in both)),
        target=by_half(*(Y - diffused(P, k) - 3 * cubic * Y**2 * P for Y, P, k in both)),
        **common,
    )
    exact = {"state": by_half(*states), "adjoint": by_half(*adjoints)}
    control = dict(zip("ab", map(text, map(projection, adjoints)), strict=True))
    return Optimum(problem, fs.Problem(exact=exact, **common), HALVES, control)


def optimum_of_rings(conductance=2):
    """A disc of radius 2 is held at 0. Its core of radius 1 conducts by 3, and the rest by 1."""
    square = x**2 + y**2
    # The slope in the square of the radius is −1 in the core, and so −3 just outside it.
    core = 1 + 9 / 2 + sp.Rational(6) / conductance - square
    ring = (4 - square) * (3 / 2 - (square - 1) / 2)

    def diffused(f, kappa):
        return -kappa * (sp.diff(f, x, 2) + sp.diff(f, y, 2))

    both = [(core, -core / 12, 3), (ring, -ring / 12, 1)]

    def by_ring(inner, outer):
        return {"a": text(inner), "b": text(outer)}

    problem = fs.Problem(
        alpha=ALPHA,
        beta=BETA,
        lower=LOWER,
        upper=UPPER,
        diffusion={"a": 3, "b": 1},
        source=by_ring(*(diffused(Y, k) - projection(P) for Y, P, k in both)),
        target=by_ring(*(Y - diffused(P, k) for Y, P, k in both)),
        contacts=joint(conductance),
    )
    inner = named(round_rod(2, 1), "a")
    domain = geometry(2, inner, named(round_rod(2, 2) - inner, "b"))
    return Optimum(problem, None, domain, by_ring(*(projection(P) for _, P, _ in both)))
