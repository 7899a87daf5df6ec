"""Simulations whose answers are known. Each gives its keywords for `fs.simulate`, and the right figures by name."""

import numpy as np
from scipy.optimize import brentq
from support import DATA

import firedrake_sparse as fs

SI = {"length": "m", "state": "°C", "power": "W"}
SIGMA = 5.670374419e-8


def box(dim):
    return ["unit-square", "unit-cube"][dim - 2]


def fin(dim, metre=1.0, kelvin=1.0):
    """A bar of 10 by 1 cm, with its base at 120 in air at 20. The units are so many to a metre and to a kelvin.

    By separation, the state is a sum of cosines across the bar, each of which decays along it.
    """
    length, width, k, h = 0.1, 0.01, 200, 50
    biot = h * width / 2 / k
    roots = np.array(
        [brentq(lambda r: r * np.sin(r) - biot * np.cos(r), n * np.pi, (n + 0.5) * np.pi) for n in range(200)]
    )
    at_middle = 2 * np.sin(roots) / (roots + np.sin(roots) * np.cos(roots))
    integrals = at_middle * width * np.sin(roots) / roots
    squares = (2 * roots / width) ** 2
    if dim == 3:
        at_middle, integrals = np.outer(at_middle, at_middle), np.outer(integrals, integrals)
        squares = np.add.outer(squares, squares)
    m = np.sqrt(squares)
    tip, decay = h / (k * m), np.exp(-m * length)
    divisor = 1 + tip + (1 - tip) * decay**2
    rise = 100 * (at_middle * 2 * decay / divisor).sum()
    flow = 100 * k * (integrals * m * (1 + tip - (1 - tip) * decay**2) / divisor).sum()

    shape = {"polygon": [[0, 0], [10, 0], [10, 1], [0, 1]]} if dim == 2 else {"file": DATA / "model" / "fin.geo"}
    problem = fs.Problem(
        diffusion=k / metre / kelvin,
        boundary={
            "base": {"dirichlet": 120 * kelvin},
            "default": {"convection": {"h": h / metre**2 / kelvin, "ambient": 20 * kelvin}},
        },
        probes={"tip": np.array([length, width / 2, width / 2][:dim]) * metre},
    )
    domain = fs.Domain(**shape, scale=width * metre, boundaries={"base": "x == 0"})
    keywords = {"problem": problem, "domain": domain, "max_dofs": 4000}
    return keywords, {"tip": (20 + rise) * kelvin, "base": flow * metre ** (dim - 3)}


def radiating_slab(dim):
    """A slab takes one load inside and one on its left, and sheds both from its right into a cold vacuum."""
    side, k, inside, left = 0.1, 2.0, 3000, 1000
    area = side ** (dim - 1)
    right = ((inside + left) / (0.6 * SIGMA) + 3**4) ** 0.25 - 273.15
    problem = fs.Problem(
        diffusion=k,
        units=SI,
        loads={"coil": fs.Load(total=inside * area), "lamp": fs.Load(boundary="left", total=left * area)},
        boundary={"right": {"radiation": {"emissivity": 0.6, "ambient": -270.15}}, "default": {"neumann": 0}},
        probes={"hot": [0, side / 3, side / 3][:dim], "cold": [side, side / 3, side / 3][:dim]},
    )
    figures = {"cold": right, "hot": right + (left + inside / 2) * side / k}
    figures |= {"coil": inside * area, "lamp": left * area, "right": -(inside + left) * area}
    return {"problem": problem, "domain": box(dim), "scale": side, "max_dofs": 3000}, figures


def kirchhoff(dim, diffusion="40 - 0.04 * state", **keywords):
    """With κ = 40 − 0.04 y, its integral 40 y − 0.02 y² solves the equation with κ = 1."""
    side, source = 0.1, 1e6

    def state(x):
        integral = 15_000 * x / side + source * x * (side - x) / 2
        return (40 - np.sqrt(1600 - 0.08 * integral)) / 0.04

    problem = fs.Problem(
        diffusion=diffusion,
        source=source,
        boundary={"left": {"dirichlet": 0}, "right": {"dirichlet": 500}, "default": {"neumann": 0}},
        probes={"middle": [side / 2, side / 3, side / 3][:dim]},
    )
    figures = {"middle": state(side / 2), "left": -(15_000 / side + source * side / 2) * side ** (dim - 1)}
    return {"problem": problem, "domain": box(dim), "scale": side, "max_dofs": 5000, **keywords}, figures


def kirchhoff_by_table(dim):
    return kirchhoff(dim, {"state": [0, 100, 500], "value": [40, 36, 20]}, solver="iterative")


KNOWN = {case.__name__: case for case in (fin, radiating_slab, kirchhoff, kirchhoff_by_table)}


def found_and_right(keywords, right):
    """The probes and the flows that have these names. The flows' sum counts too, over the largest."""
    solution = fs.simulate(**keywords).solution
    flows = {entry["name"]: entry["inflow"] for entry in solution.balance}
    found = flows | solution.probes
    imbalance = abs(sum(flows.values())) / max(map(abs, flows.values()))
    return {name: found[name] for name in right}, right, imbalance
