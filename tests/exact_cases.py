"""Curved domains and strong singularities, each with an optimal pair that is derived here."""

import math

import firedrake as fd
import numpy as np
import ufl
from netgen import meshing, occ

import firedrake_sparse as fs

COSTS = {"alpha": 1e-2, "beta": 0.02, "lower": -50, "upper": 50}


def pair(state, adjoint, **more):
    return fs.Problem(**COSTS | more, exact={"state": state, "adjoint": adjoint})


def level_set(s):
    """For a domain that is s ≤ 1: s itself gives Dirichlet data, and (1 − s)² has no normal derivative."""
    return {
        "dirichlet": pair(
            f"(1 - {s}) * (1 + x/2) + x*y", f"0.3 * (1 - {s})", boundary={"default": {"dirichlet": "x*y"}}
        ),
        "neumann": pair(
            f"1 + (1 - {s})^2", f"0.1 + 0.3 * (1 - {s})^2", reaction=1, boundary={"default": {"neumann": 0}}
        ),
    }


def disc(condition):
    if condition == "robin":
        # On r = 1: y = 2 − r² has ∂y/∂n + 3 y = 1, written so that it varies off the circle; p has ∂p/∂n + 3 p = 0.
        side = {"robin": 3, "neumann": "(x^2 + y^2)^2"}
        return pair("2 - x^2 - y^2", "0.1 * (5 - 3 * (x^2 + y^2))", boundary={"default": side}), "disc"
    return level_set("(x^2 + y^2)")[condition], "disc"


def ellipse(condition):
    shape = occ.WorkPlane().Ellipse(1.5, 0.75).Face()
    return level_set("(x^2 / 2.25 + y^2 / 0.5625)")[condition], fs.make_mesh(shape, maxh=0.3)


def annulus(condition):
    shape = occ.WorkPlane().Circle(0, 0, 1).Face() - occ.WorkPlane().Circle(0, 0, 0.4).Face()
    return level_set("((sqrt(x^2 + y^2) - 0.7) / 0.3)^2")[condition], fs.make_mesh(shape, maxh=0.25)


def ball(condition):
    return level_set("(x^2 + y^2 + z^2)")[condition], fs.Domain(shape="ball", maxh=0.35)


def inclusion():
    """A round core of diffusion 10 in the unit disc. The flux of both fields is that of 1 − r²."""
    core = occ.WorkPlane().Circle(0, 0, 0.5).Face()
    core.faces.name = "core"
    shape = occ.Glue([core, occ.WorkPlane().Circle(0, 0, 1).Face() - core])

    def field(x):
        mesh = ufl.domain.extract_unique_domain(x)
        inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(fd.dot(x, x) < 0.25, 1, 0))
        return inside * (0.75 + (0.25 - fd.dot(x, x)) / 10) + (1 - inside) * (1 - fd.dot(x, x))

    problem = pair(field, lambda x: 0.3 * field(x), diffusion={"core": 10, "default": 1})
    return problem, fs.make_mesh(shape, maxh=0.25)


def singular(mode, exponent, x="x", y="y", **more):
    """r^exponent mode(θ) solves the equation with no load. A radial factor ends it at r = 1, with no jump in flux."""
    square = f"({x}^2 + {y}^2)"
    z = f"{square}^{exponent / 2!r} * max(1 - {square}, 0)^4 * {mode}"
    return pair(z, f"0.3 * {z}", **more)


def cross_point(contrast, shift=0, dim=2):
    """The diffusion is `contrast` where x y > 0, and 1 elsewhere.

    With φ the angle from a quadrant's diagonal, the mode is ± cos λφ in the good quadrants, and ∓ B sin λφ in the
    others. Equal values and fluxes at φ = π/4 give B = cot(λπ/4) and tan²(λπ/4) = 1 / contrast.
    """
    exponent = 4 / math.pi * math.atan(contrast**-0.5)
    x, y = (f"({name} - {shift})" if shift else name for name in "xy")
    good = f"where({x} > 0, 1, -1) * cos({exponent!r} * atan(({y} - {x}) / ({x} + {y})))"
    poor = f"{contrast**0.5!r} * sin({exponent!r} * atan(({x} + {y}) / max(abs({y} - {x}), 1e-300)))"
    mode = f"where({x} * {y} > 0, {good}, {poor})"
    if dim == 3:
        sides = {side: {"neumann": 0} for side in (1, 2)}
        diffusion = f"where(x * y > 0, {contrast}, 1)"
        return singular(mode, exponent, diffusion=diffusion, boundary=sides), grid(3)
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    regions = {name: ((corners + sign) / 2 + shift).tolist() for name, sign in (("a", 1), ("b", -1))}
    problem = singular(mode, exponent, x, y, diffusion={"a": contrast, "b": contrast, "default": 1})
    return problem, fs.Domain(polygon=(corners + shift).tolist(), regions=regions)


def grid(dim):
    """(−1, 1)² × (0, 1), whose bottom and top are the sides 1 and 2."""
    mesh = fd.BoxMesh(2, 4, 4, 1, 2, 2)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro[:, [1, 2, 0]] - [1, 1, 0]
    return mesh


def slit():
    """(−1, 1)² cut along the negative x axis, on both of whose banks √r cos(θ/2) is zero."""
    ticks = np.linspace(-1, 1, 5)
    points = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    origins = np.flatnonzero((points < 1).all(axis=1))
    cells = (origins[:, None, None] + np.array([[0, 5, 6], [0, 6, 1]])).reshape(-1, 3)
    bank = np.flatnonzero((points[:, 0] < 0) & (points[:, 1] == 0))
    below = points[cells].mean(axis=1)[:, 1] < 0
    for twin, vertex in enumerate(bank, start=len(points)):
        cells[below[:, None] & (cells == vertex)] = twin
    mesh = meshing.Mesh(dim=2)
    mesh.AddPoints(np.concatenate([points, points[bank]]))
    mesh.AddElements(dim=2, index=mesh.AddRegion("plate", dim=2), data=cells.astype(np.int32))
    return singular("cos(atan2(y, x) / 2)", 0.5), mesh


def change_of_condition():
    """The slit's upper half: zero on the negative x axis, and insulated on the positive one."""
    problem = singular("cos(atan2(y, x) / 2)", 0.5, boundary={2: {"neumann": 0}})
    return problem, fs.Domain(polygon=[[-1, 0], [0, 0], [1, 0], [1, 1], [-1, 1]])


CASES = {
    **{
        f"{shape.__name__}-{condition}": lambda shape=shape, condition=condition: shape(condition)
        for shape in (disc, ellipse, annulus, ball)
        for condition in ("dirichlet", "neumann")
    },
    "disc-robin": lambda: disc("robin"),
    "inclusion": inclusion,
    "cross-5": lambda: cross_point(5),
    "cross-20": lambda: cross_point(20),
    "cross-100": lambda: cross_point(100),
    "cross-20-moved": lambda: cross_point(20, shift=3),
    "cross-edge": lambda: cross_point(20, dim=3),
    "slit": slit,
    "dirichlet-neumann": change_of_condition,
}
