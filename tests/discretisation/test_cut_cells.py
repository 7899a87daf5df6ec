"""The integrals over cut cells, against exact rational arithmetic."""

import math
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.stats import qmc

from firedrake_sparse.discretisation.cut_cells import KinkedControl
from firedrake_sparse.discretisation.quadrature import DATA_DEGREE, HIGH_DEGREE, barycentric_rule


def ramp_mean(values, power, times=()):
    """The mean of max(g, 0)^power Π λ_i over a simplex, where g has these corner values: a divided difference."""
    knots = [*values, *(values[i] for i in times)]
    knots = [value - Fraction(i + 1, 10**60) for i, value in enumerate(knots)]
    n, dim = len(knots) - 1, len(values) - 1
    difference = sum(max(t, 0) ** (power + n) / math.prod(t - s for s in knots if s != t) for t in knots)
    repeats = math.prod(math.factorial(times.count(i)) for i in set(times))
    return difference * Fraction(math.factorial(power) * math.factorial(dim) * repeats, math.factorial(power + n))


def exact(p, alpha, beta, lower, upper):
    """ũ is a sum of four ramps in p, for lower < 0 < upper."""
    p, (alpha, beta, a, b) = list(map(Fraction, p)), map(Fraction, (alpha, beta, lower, upper))

    def ramps(sign, bound, power, times=()):
        start = [(-sign * value - beta) / alpha for value in p]
        return ramp_mean(start, power, times), ramp_mean([value - abs(bound) for value in start], power, times)

    def net(power, times=()):
        return [first - second for first, second in (ramps(1, b, power, times), ramps(-1, a, power, times))]

    corners = range(len(p))
    return {
        "moments": [net(1, (i,))[0] - net(1, (i,))[1] for i in corners],
        "magnitude": sum(net(1)),
        "square": sum(net(2)) - 2 * b * ramps(1, b, 1)[1] + 2 * a * ramps(-1, a, 1)[1],
        "support": ramps(1, b, 0)[0] + ramps(-1, a, 0)[0],
        "free": [sum(net(0, pair)) for pair in combinations_with_replacement(corners, 2)],
    }


def computed(p, *parameters):
    kinked, corners = KinkedControl(p, *parameters), len(p)
    points, weights = barycentric_rule(corners - 1, 4)
    pairs = list(combinations_with_replacement(range(corners), 2))
    nodes = np.array([(np.eye(corners)[i] + np.eye(corners)[j]) / 2 for i, j in pairs])

    def products(at):
        return np.array([at[:, i] * at[:, j] for i, j in pairs])

    free = kinked.free_projection(nodes) @ np.linalg.solve(products(nodes), products(points))
    return {
        "moments": kinked.control_projection(np.eye(corners)) @ (points.T * weights) @ points,
        "magnitude": kinked.magnitude(),
        "square": kinked.control_distance(0.0),
        "support": kinked.support(),
        "free": (free * weights) @ products(points).T,
    }


@pytest.mark.parametrize("corners", [3, 4])
@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 0.25), (2.0**-10, 0.25), (2.0**-27, 0.5), (0.125, 0.0)])
def test_random_and_degenerate_cuts(corners, alpha, beta):
    random, lower, upper = np.random.default_rng(corners), -0.75, 1.5
    kinks = [beta, -beta, beta - alpha * lower, -beta - alpha * upper]
    on_kinks = random.choice([*kinks, 2.0, -2.0, beta + 2.0**-40], (corners, 25))
    # A cell that lies wholly on one kink has no derivative, and so no free set to compare.
    p = np.hstack([random.uniform(-1.5, 1.5, (corners, 12)), on_kinks[:, np.ptp(on_kinks, axis=0) > 0]])
    found = computed(p, alpha, beta, lower, upper)
    for cell, values in enumerate(p.T):
        for name, value in exact(values, alpha, beta, lower, upper).items():
            size = np.abs(np.array(value, float)).max()
            assert found[name][cell] == pytest.approx(np.array(value, float), abs=1e-7 * size + 1e-25), (name, values)
            assert found[name][cell] == pytest.approx(np.array(value, float), abs=1e-13), (name, values)


@pytest.mark.parametrize(("p", "control"), [(0.25, 0), (-0.25, 0), (-1, 1.5), (0.625, -0.75), (-0.5, 0.5)])
def test_constant_adjoint_on_a_kink(p, control):
    found = computed(np.full((3, 1), float(p)), 0.5, 0.25, -0.75, 1.5)
    assert (found["magnitude"], found["support"]) == ([abs(control)], [control != 0])


@pytest.mark.parametrize("corners", [3, 4])
def test_bounds_that_vary_and_cross_zero(corners):
    random = np.random.default_rng(7)
    p, lower, field = random.uniform(-1, 1, (3, corners, 30))
    upper = lower + random.uniform(0, 1, lower.shape)
    points = np.diff(np.sort(qmc.Sobol(corners - 1, seed=1).random(2**16)), prepend=0, append=1)
    unbounded = -np.sign(points @ p) * np.maximum(abs(points @ p) - 0.2, 0) / 0.3
    u = np.clip(unbounded, points @ lower, points @ upper)
    kinked = KinkedControl(p, 0.3, 0.2, lower, upper)
    assert kinked.magnitude() == pytest.approx(abs(u).mean(axis=0), abs=3e-4)
    assert kinked.control_distance(field) == pytest.approx(((u - points @ field) ** 2).mean(axis=0), abs=3e-4)
    assert kinked.free_share() == pytest.approx(((u == unbounded) & (u != 0)).mean(axis=0), abs=3e-3)
    distance = (np.clip(-points @ p / 0.2, -1, 1) - points @ field) ** 2
    assert kinked.subgradient_distance(field) == pytest.approx(distance.mean(axis=0), abs=1e-3)


@pytest.mark.parametrize(("dim", "degree"), [(d, table[d]) for d in (2, 3) for table in (DATA_DEGREE, HIGH_DEGREE)])
def test_rules_are_exact_and_symmetric(dim, degree):
    points, weights = barycentric_rule(dim, degree)
    for factors in combinations_with_replacement(range(dim + 1), degree):
        powers = np.bincount(factors, minlength=dim + 1)
        mean = math.factorial(dim) * math.prod(map(math.factorial, powers)) / math.factorial(degree + dim)
        assert weights @ (points**powers).prod(axis=1) == pytest.approx(mean, rel=1e-11)
    rough = np.random.default_rng(0).normal(size=dim + 1)
    integrals = [weights @ abs(points @ order) for order in (rough, rough[::-1], np.roll(rough, 1))]
    assert np.ptp(integrals) < 1e-14
