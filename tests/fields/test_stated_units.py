"""Files that state their units, in a problem that has `[units]`."""

import numpy as np
import pytest
from support import DATA

import firedrake_sparse as fs
from firedrake_sparse.data.sensors import read_sensors
from firedrake_sparse.data.sources import read_source

METRES = fs.Units(length="m", state="°C")
# The field 1 + 2x + 3y, with x and y in metres, at the corners of a square whose side is an inch.
INCH = 0.0254
CORNERS = INCH * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
VALUES = 1 + CORNERS @ [2, 3]


def written(folder, header, per_metre=(1, 1), cells="{},{},{}"):
    rows = [cells.format(*point, value) for point, value in zip(CORNERS * per_metre, VALUES, strict=True)]
    path = folder / "table.csv"
    path.write_text("\n".join([header, *rows]), encoding="utf-8")
    return path


def field(path, units=METRES, side=INCH, **keys):
    return read_source(fs.Field(path, **keys), "data.f", np.array([[0, 0], [side, side]]), units)


@pytest.mark.parametrize(
    ("header", "per_metre", "cells"),
    [
        ("x (mm),y (mm),T", (1e3, 1e3), "{},{},{}"),
        ("X [MM],Y [MM],T", (1e3, 1e3), "{},{},{}"),
        ("x_in,y_um,T", (1 / INCH, 1e6), "{},{},{}"),
        ("x,y,T\ncm,m,°C", (100, 1), "{},{},{}"),
        ("x,y,T", (1e3, 100), "{} mm,{} cm,{}"),
        ("% Model,plate.mph\n% Length unit,µm\n% x,y,T (degC)", (1e6, 1e6), "{},{},{}"),
        ("x (m),y,T", (1, 1), "{},{},{}"),
        ("x,y,T", (1, 1), "{},{},{}"),
    ],
)
def test_each_coordinate_is_converted_from_its_own_unit(tmp_path, header, per_metre, cells):
    path = written(tmp_path, header, per_metre, cells)
    assert field(path)(np.array([[0.01, 0.02]])) == pytest.approx([1.08], rel=1e-12)
    assert read_sensors(path, None, 2, METRES)[0][:, :2] == pytest.approx(CORNERS, rel=1e-12)
    in_microns = field(path, fs.Units(length="µm"), 1e6 * INCH) if per_metre != (1, 1) else None
    if in_microns:
        assert in_microns(np.array([[1e4, 2e4]])) == pytest.approx([1.08], rel=1e-12)


def test_the_notes_say_what_was_converted(tmp_path):
    notes = field(written(tmp_path, "x (mm),y (cm),T (C)", (1e3, 100))).notes
    assert "It gives the coordinates in mm, cm and the values in C." in notes
    assert "The coordinates are converted to m." in notes
    notes = field(written(tmp_path, "x,y,T")).notes
    assert "Its coordinates state no unit, and are taken to be in m." in notes


def test_a_given_scale_wins_and_no_units_convert_nothing(tmp_path):
    path = written(tmp_path, "x (mm),y (mm),T", (100, 100))
    assert field(path, scale=0.01).interpolant.box[1] == pytest.approx([INCH, INCH])
    assert read_sensors(path, 0.01, 2, METRES)[0][:, :2] == pytest.approx(CORNERS)
    no_length = fs.Units(state="K")
    assert field(path, no_length, side=2.54).interpolant.box[1] == pytest.approx([2.54, 2.54])
    assert read_sensors(path, None, 2, no_length)[0][:, :2] == pytest.approx(100 * CORNERS)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x (px),y (px),T", "'px', which is no known unit of length"),
        ("x (m),y (deg),T", r"'y \(deg\)' is in 'deg', which is no known unit of length"),
        ("x (9**9**9),y (m),T", "no known unit of length"),
        ("x (mm),y,T", "'y' states no unit"),
    ],
)
def test_a_unit_that_cannot_be_converted_is_refused(tmp_path, header, message):
    path = written(tmp_path, header)
    with pytest.raises(fs.InputError, match=message):
        field(path)
    with pytest.raises(fs.InputError, match=message):
        read_sensors(path, None, 2, METRES)


def test_a_wrong_unit_of_length_shows_in_the_converted_data(tmp_path):
    with pytest.raises(fs.InputError, match="taken to be in mm, as units.length says"):
        field(written(tmp_path, "x (m),y (m),T"), fs.Units(length="mm"))


@pytest.mark.parametrize(
    ("stated", "state", "differs"),
    [
        ("K", "°C", True),
        ("deg F", "°C", True),
        ("Celsius", "K", True),
        ("C", "°F", True),
        ("degC", "C", False),
        ("F", "degF", False),
        ("W/m^2", "K", False),
        ("K", "V", False),
    ],
)
def test_temperatures_on_another_scale_are_noticed(tmp_path, stated, state, differs):
    path = written(tmp_path, f"x,y,T ({stated})")
    units = fs.Units(state=state)
    assert (field(path, units).conflict is not None) == differs
    if differs:
        with pytest.raises(fs.InputError, match=f"units.state is {state}"):
            read_sensors(path, 1.0, 2, units)


def test_the_cells_of_a_matrix_may_state_their_temperature(tmp_path):
    path = tmp_path / "frame.csv"
    path.write_text("300 K,310 K\n305 K,315 K\n")
    found = field(path, extent=[[0, INCH], [0, INCH]])
    assert found.conflict == "its values are in K, and units.state is °C"


def test_a_field_in_kelvins_is_no_target_until_a_formula_converts_it(tmp_path):
    path = written(tmp_path, "x (mm),y (mm),T (K)", (1e3, 1e3))
    mesh = fs.make_mesh("unit-square", scale=INCH)

    def solved(target):
        return fs.solve(fs.Problem(alpha=1, beta=1e9, target=target, data={"T": path}, units=METRES), mesh)

    with pytest.raises(fs.InputError, match="data.T: its values are in K.*target cannot take"):
        solved("T")
    with pytest.warns(UserWarning, match="the formula for target has to do that"):
        solution = solved("T - 1")
    # With no control the state is 0, and ∫ (2x + 3y)² is 22/3 of the side's fourth power.
    assert solution.objective == pytest.approx(11 / 3 * INCH**4, rel=1e-8)


def in_another_unit(folder, source, old, new):
    text = source.read_text()
    assert old in text
    path = folder / source.name
    path.write_text(text.replace(old, new))
    return path


def size_of(domain, length, **keywords):
    problem = fs.Problem(alpha=1, beta=1e30, target=1, units={"length": length})
    level = next(fs.adapt(problem, domain, max_levels=1, **keywords))
    return np.ptp(level.solution.mesh.coordinates.dat.data_ro, axis=0)


@pytest.mark.long
def test_a_step_file_is_converted_from_whatever_unit_it_states(tmp_path):
    stage = DATA / "geometry" / "stage.step"
    millimetres = np.array([60, 40, 13])
    assert size_of(stage, "m") == pytest.approx(millimetres / 1000)
    assert size_of(fs.Domain(file=stage, scale=2), "m") == pytest.approx(2 * millimetres)
    assert size_of(str(stage), "m", scale=1) == pytest.approx(millimetres)
    in_metres = in_another_unit(tmp_path, stage, "SI_UNIT(.MILLI.,.METRE.)", "SI_UNIT($,.METRE.)")
    assert size_of(fs.Domain(file=in_metres), "ft") == pytest.approx(millimetres / 0.3048)


@pytest.mark.long
def test_a_step_file_in_inches_is_simulated_in_metres(tmp_path):
    millimetre = "( LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.) );"
    inch = "( CONVERSION_BASED_UNIT('INCH',#9001) LENGTH_UNIT() NAMED_UNIT(#9002) );"
    definition = (
        "#9001 = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(25.4),#9003);\n"
        f"#9002 = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);\n#9003 = {millimetre}"
    )
    path = in_another_unit(tmp_path, DATA / "geometry" / "stage.step", millimetre, inch)
    in_another_unit(tmp_path, path, "\nDATA;", f"\nDATA;\n{definition}")
    problem = fs.Problem(boundary={"default": {"dirichlet": "z"}}, units=METRES)
    run = fs.simulate(problem, path, max_levels=1)
    assert run.solution.extremes["highest"]["value"] == pytest.approx(13 * INCH)


@pytest.mark.long
def test_an_iges_file_in_inches_is_converted(tmp_path):
    cylinder = DATA / "cylinder.iges"
    in_inches = in_another_unit(tmp_path, cylinder, ",1.,2,2HMM,", ",1.,1,2HIN,")
    height = size_of(cylinder, "mm")[2]
    assert size_of(in_inches, "m")[2] == pytest.approx(INCH * height)
