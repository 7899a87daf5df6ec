"""Tables as simulation programs and thermal cameras export them."""

import os
from pathlib import Path

import numpy as np
import pytest

import firedrake_sparse as fs
from firedrake_sparse.data.sources import read_source

TABLES = Path(__file__).parents[1] / "data" / "tables"
SQUARE = np.array([[0.0, 0.0], [1.0, 1.0]])
CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])

pytestmark = pytest.mark.filterwarnings("error::firedrake_sparse.common.warning.SparseWarning")


def read(path, box=SQUARE, **keys):
    return read_source(fs.Field(TABLES / path, **keys), "data.export", np.array(box, float))


@pytest.fixture
def saved(tmp_path):
    def save(*lines):
        path = tmp_path / "export.txt"
        path.write_text("\n".join(lines) + "\n")
        return path

    return save


def rows(template, separator=","):
    """A line for each corner, where T is 20, 21, 22 and 23."""
    lines = (template.format(n=n + 1, x=x, y=y, T=20 + n) for n, (x, y) in enumerate(CORNERS))
    return [line.replace(",", separator) for line in lines]


def test_a_unit_in_every_cell():
    source = read("units-in-cells.csv")
    assert source(CORNERS * [0.4, 0.25]) == pytest.approx([60, 50, 55, 45])
    assert "Skipped the column 'Node' as numbering the rows." in source.notes


@pytest.mark.parametrize("value", ["T", "T (K)", "T (K) @ t=10"])
def test_comsols_names_have_several_words(value):
    assert read("comsol.txt", value=value)(CORNERS) == pytest.approx([300, 310, 320, 330])


@pytest.mark.parametrize(
    ("keys", "lowest"),
    [
        ({"value": "t=0"}, 20),
        ({"value": "T (degC) @ t=0"}, 20),
        ({"time": 0}, 20),
        ({"time": 120}, 40),
        ({"value": "T", "time": 300}, 70),
    ],
)
def test_a_step_is_chosen_by_its_time_or_its_name(keys, lowest):
    assert read("steps.txt", **keys)(CORNERS) == pytest.approx(lowest + CORNERS[:, 0])


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("steps.txt", {}, "several time steps: 0, 60, 120, 180, 240, 300. Choose one with time"),
        ("steps.txt", {"value": "T"}, "several time steps"),
        ("steps.txt", {"time": 90}, "no step at the time 90, only at 0, 60, 120"),
        ("steps.txt", {"value": "t=0", "time": 60}, "no step at the time 60, only at 0"),
        ("comsol.txt", {"time": 10}, r"could be the value: 'u \(m/s\) @ t=10', 'T \(K\) @ t=10'"),
        ("ansys.txt", {"time": 1}, "has no time steps"),
        ("ansys.txt", {"extent": [[0, 1], [0, 1]]}, "extent is for a plain matrix"),
        ("nan-grid.txt", {}, "line 7 has 'NaN' .* give outside"),
        ("matrix.csv", {"time": 1}, "no header, so time cannot"),
        ("matrix.csv", {"scale": 1e-3}, "scale multiplies its extent"),
    ],
)
def test_keys_that_do_not_suit_the_file_are_refused(name, keys, cause):
    with pytest.raises(fs.InputError, match=cause):
        read(name, **keys)


def test_time_is_refused_for_data_that_have_no_steps():
    with pytest.raises(fs.InputError, match="time: is for a table or a mesh, and this is a grid"):
        fs.Field("picture.png", time=1)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_times_are_told_apart_in_any_unit(unit, saved):
    path = saved(f"% x y T (K) @ t=0 T (K) @ t={unit:G} T (K) @ t={2 * unit:G}", *rows("{x},{y},0,{T},1", " "))
    assert read(path, time=unit)(CORNERS) == pytest.approx([20, 21, 22, 23])
    with pytest.raises(fs.InputError, match="no step"):
        read(path, time=1.001 * unit)


@pytest.mark.parametrize("separator", [",", "    "])
def test_comsols_parameter_sweep(separator, saved):
    names = ["% X", "Y", "T (K) @ t=1, P=5", "T (K) @ t=1, P=10"]
    path = saved(separator.join(names), *rows("{x},{y},0,{T}", separator))
    assert read(path, value="T (K) @ t=1, P=10")(CORNERS) == pytest.approx([20, 21, 22, 23])
    with pytest.raises(fs.InputError, match="several columns could be the value"):
        read(path, time=1)


def test_comsols_long_names_leave_one_space_before_the_next(saved):
    header = "% x     y     Heat flux, x component (W/(m^2)) @ t=5 Wall temperature (K) @ t=5"
    path = saved(header, *rows("{x},{y},0,{T}", "   "))
    assert read(path, value="Wall temperature")(CORNERS) == pytest.approx([20, 21, 22, 23])


def test_a_truncated_export_from_comsol_gives_a_warning(saved):
    path = saved(*(TABLES / "comsol.txt").read_text().splitlines()[:-1])
    with pytest.warns(UserWarning, match="announces 4 nodes, and has 3 rows"):
        read(path, value="T")


def test_comsols_grid_format_is_not_taken_for_a_matrix(saved):
    line = "0 1 2 3 4 5"
    with pytest.raises(fs.InputError, match="line 1 starts a section .* format Spreadsheet"):
        read(saved("% Grid", line, line, "% Data", "% T (K)", *[line] * 6))


@pytest.mark.skipif(
    "FIREDRAKE_SPARSE_TEST_EXPORTS" not in os.environ, reason="FIREDRAKE_SPARSE_TEST_EXPORTS is not set"
)
@pytest.mark.parametrize("keys", [{"time": 0.1}, {"value": "u (1) @ t=0.1"}, {"value": "t=0.1"}])
def test_a_real_export_from_comsol(keys):
    path = Path(os.environ["FIREDRAKE_SPARSE_TEST_EXPORTS"], "comsol_heat_darcy.dat")
    numbers = np.loadtxt(path, comments="%", encoding="utf-8")
    source = read(path, **keys)
    assert source.interpolant.span == pytest.approx((-0.204, 0.229), abs=5e-4)
    assert source(numbers[:, :2]) == pytest.approx(numbers[:, 3], abs=1e-9)
    with pytest.raises(fs.InputError, match=r"several time steps: 0, 0.1, .* 5 \(51 in all\)"):
        read(path)


def test_ansys_mechanical():
    assert read("ansys.txt")(CORNERS[:3] * [0.4, 0.25]) == pytest.approx([60, 50, 55])


EXPORTS = {
    "Fluent": [
        "nodenumber     x-coordinate     y-coordinate      temperature",
        *rows("   {n},{x:.9E},{y:.9E},{T:.9E}", "  "),
    ],
    "CFD-Post": [
        *["[Name]", "Plane 1", "", "[Spatial Fields]", "x,y,z", "", "[Data]"],
        "Node Number, X [ m ], Y [ m ], Z [ m ], Temperature [ K ], X [ m ], Y [ m ], Z [ m ]",
        *rows("{n},{x},{y},0,{T},{x},{y},0", ", "),
        *["", "[Faces]", "0, 1, 3, 2"],
    ],
    "ParaView": [
        '"TimeStep","Time","T","vtkOriginalPointIds","vtkValidPointMask","Points:0","Points:1","Points:2"',
        *rows("3,0.5,{T},{n},1,{x},{y},0"),
    ],
    "ParaView's spreadsheet": ["Point ID,Points_0,Points_1,Points_2,Points_Magnitude,T", *rows("{n},{x},{y},0,1,{T}")],
}


@pytest.mark.parametrize("program", EXPORTS)
def test_an_export_of_one_quantity_needs_no_keys(program, saved):
    assert read(saved(*EXPORTS[program]))(CORNERS) == pytest.approx([20, 21, 22, 23])


def test_paraviews_mask_marks_where_a_probe_missed(saved):
    path = saved("Points:0,Points:1,T,vtkValidPointMask", *rows("{x},{y},{T},1"), "2,0,0,0", "2,1,0,0")
    assert read(path, outside=-1)(np.array([[0.5, 0.5], [2, 0.5]])) == pytest.approx([21.5, -1])
    with pytest.raises(fs.InputError, match="line 6 has .* 'vtkValidPointMask'.* give outside"):
        read(path)


def test_steps_in_rows(saved):
    path = saved("Time,x,y,T", *rows("0,{x},{y},7"), *rows("0.5,{x},{y},{T}"))
    assert read(path, time=0.5)(CORNERS) == pytest.approx([20, 21, 22, 23])
    with pytest.raises(fs.InputError, match="several time steps: 0, 0.5"):
        read(path)


@pytest.mark.parametrize("outside", [0, "nearest"])
def test_nan_outside_the_domain(outside):
    points = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    points = points[(points[:, 0] < 0) | (points[:, 1] > 0)]
    points = np.concatenate([points, [[0, -0.6], [0.6, 0], [0, 0], [1, 0], [0, -1]]])
    source = read("nan-grid.txt", [[-1, -1], [1, 1]], outside=outside)
    assert source(points) == pytest.approx(300 + 10 * points[:, 0])


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_a_matrix_lies_as_a_picture_does(size):
    with pytest.warns(UserWarning, match="matrix of 6 rows and 8 columns.* Give extent"):
        source = read("matrix.csv", SQUARE * [8, 6] * size)
    assert source.interpolant.span == (20, 77)
    centres = np.array([[0.5, 0.5], [7.5, 0.5], [0.5, 5.5], [3, 2]])
    assert source(centres * size) == pytest.approx([20, 27, 70, 37.5])


def test_a_matrix_with_an_extent(saved):
    path = saved("Camera;A65", "Size;3;2", "", "Frame 1;30,5;31,5;NaN", ";20,5;21,5;22,5")
    keys = {"extent": [[0, 3000], [0, 2000]], "scale": 1e-3}
    source = read(path, [[0, 0, 0], [3, 2, 1]], outside=-1, **keys)
    assert source(np.array([[0.5, 1.5, 0], [2.5, 0.5, 1], [2.5, 1.5, 0]])) == pytest.approx([30.5, 22.5, -1])
    with pytest.raises(fs.InputError, match="line 4 has NaN"):
        read(path, **keys)


MATRIX = (TABLES / "matrix.csv").read_text().splitlines()


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (rows("{x},{y},0,{T},0.1"), "Give it a header"),
        (rows("{x},{y},{T},{T},{T},{T},{T}"), "give it a header"),
        (rows("{x},{y},0,0.1,0.2,0.3,{T},101000"), "give it a header"),
        ([*MATRIX, "", *MATRIX], "interrupted above line 8"),
        ([*MATRIX, "10.0,11.0"], "line 7 has a gap"),
        (["10.0,11.0", *MATRIX], "line 1 has a gap"),
        (["0,1,2,3,4,5,6,7", *["20,20,20,20,20,20,20,20"] * 3], "seems to number the others"),
        ([",0,1,2,3,4,5,6,7", *(f"{n},{line}" for n, line in enumerate(MATRIX))], "line 1 has a gap"),
    ],
)
def test_what_may_not_be_one_matrix_is_refused(lines, cause, saved):
    with pytest.raises(fs.InputError, match=cause):
        read(saved(*lines))
