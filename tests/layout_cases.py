"""What the tests of layouts share: series solutions, runs from tables, and drawings read back."""

import json
from functools import reduce

import ezdxf
import numpy as np
import pytest
import shapely
import tomli_w
from model_cases import assert_closes
from scipy.special import j1
from support import table

import firedrake_sparse as fs

WAVES = np.pi * np.arange(1, 121)
ACROSS = np.hypot(*np.meshgrid(WAVES, WAVES))


def sine_moments(shape, centres, totals):
    """The coefficients of sin(mπa) sin(nπb) for discs or rectangles with these totals, in the unit square."""
    if "rectangle" in shape:
        spread = np.outer(*(np.sinc(WAVES * side / (2 * np.pi)) for side in shape["rectangle"]))
    else:
        radius = (shape.get("disc") or shape["cylinder"]["diameter"]) / 2
        spread = 2 * j1(ACROSS * radius) / (ACROSS * radius)
    first, second = np.sin(np.transpose(centres)[..., None] * WAVES)
    return 4 * spread * np.einsum("s,sm,sn->mn", totals, first, second)


def series(place, shape, centres, totals, points):
    """−Δy = u in the unit square or cube, with y = 0 on its sides.

    The shapes lie in the "square", or on the cube's "face" z = 0, which then lets nothing else through, or are
    "bores" from that face.
    """
    moments = sine_moments(shape, centres, totals)
    values = []
    for point in points:
        along = 1 / ACROSS**2
        if place == "face":
            z = point[2]
            along = (np.exp(-ACROSS * z) - np.exp(-ACROSS * (2 - z))) / (1 + np.exp(-2 * ACROSS)) / ACROSS
        if place == "bores":
            length = shape["cylinder"]["length"]
            factors = 2 * (1 - np.cos(WAVES * length)) / (WAVES * length) * np.sin(WAVES * point[2])
            along = (factors / (ACROSS[..., None] ** 2 + WAVES**2)).sum(axis=2)
        values.append(np.sin(WAVES * point[0]) @ (moments * along) @ np.sin(WAVES * point[1]))
    return np.array(values)


def write(directory, **tables):
    tables["adapt"] = {"marking": "predictive", "max_dofs": 8000} | tables.get("adapt", {})
    tables["output"] = {"report": False, "fields": "none"} | tables.get("output", {})
    path = directory / "input.toml"
    path.write_text(tomli_w.dumps(tables))
    return path


def solved(directory, **tables):
    """The directory of a run of these tables, whose balance must close."""
    out = directory / "out"
    fs.run(write(directory, **tables), out, overwrite=True)
    for each in summary_of(out)["cases"] or [summary_of(out)]:
        assert_closes(each["balance"])
    return out


def summary_of(out):
    return json.loads((out / "summary.json").read_text())


def totals_of(out):
    return {row["name"]: row["total"] for row in table(out / "actuators.csv")}


def drawn(out):
    """Each layer of the drawing, as what lies in an odd number of its outlines."""
    layers = {}
    for entity in ezdxf.readfile(out / "actuators.dxf").modelspace():
        if entity.dxftype() == "CIRCLE":
            area = shapely.Point(*entity.dxf.center.vec2).buffer(entity.dxf.radius, quad_segs=256)
        else:
            assert entity.closed
            area = shapely.Polygon(entity.get_points("xy"))
        layers.setdefault(entity.dxf.layer, []).append(area)
    return {name: reduce(shapely.symmetric_difference, areas) for name, areas in layers.items()}


def assert_simulates_alike(out, rel=0.02, **keys):
    """simulate, on the run's layout.toml, gives the misfits that the run has reported."""
    again = fs.simulate(out / "layout.toml", out=out.parent / "again", overwrite=True, set=keys).solution
    for ours, theirs in zip(summary_of(out)["misfits"], again.misfits, strict=True):
        assert (theirs["rms"], theirs["worst"]) == pytest.approx((ours["rms"], ours["worst"]), rel=rel)
    return again
