"""What a layout cannot do is refused with its cause, by `check` and before any solve."""

import pytest
from layout_cases import write
from running import call
from support import DATA

import firedrake_sparse as fs
from firedrake_sparse.inputs.primitives import read_primitive

DISCS = {"count": 2, "shape": {"disc": 0.2}}
CUBE = {"shape": "unit-cube", "boundaries": {"floor": "z == 0", "wall": "x == 0"}}


def bores(length=0.5, face="floor"):
    return {"count": 1, "shape": {"cylinder": {"diameter": 0.2, "length": length, "from": face}}}


@pytest.mark.parametrize(
    ("layout", "keys", "cause"),
    [
        ({"count": 2}, {}, "either count and shape, or zones"),
        (DISCS | {"count": 1.5}, {}, "layout.count"),
        (DISCS | {"shape": {"disk": 1}}, {}, "Did you mean 'disc'"),
        (DISCS | {"shape": {"disc": 0}}, {}, "layout.shape.disc: must be greater than 0"),
        (DISCS | {"shape": {"rectangle": [1]}}, {}, "its two sides"),
        (DISCS | {"shape": {"cylinder": {"diameter": 1, "length": 1}}}, {}, "from: is required"),
        (DISCS | {"clearance": {"a": -1}}, {}, "layout.clearance.a: must be at least 0"),
        (DISCS | {"clearance": 0.1}, {}, "layout.clearance: must be a table"),
        (DISCS | {"lower": 2, "upper": 1}, {}, "greater than upper"),
        (DISCS | {"lower": 2}, {"budget": 1}, "one actuator needs at least 2"),
        (DISCS, {"upper": 1}, "give layout.upper"),
        (DISCS, {"beta_weight": 2}, "beta_weight: cannot be used"),
        (DISCS, {"actuators": {"a": {}}}, "actuators: cannot be used"),
        (DISCS, {"misfit": "worst", "beta": 1}, "beta: must be 0"),
        (DISCS | {"zones": 2}, {}, "layout.count: cannot be given beside zones"),
        ({"zones": 2}, {"upper": "x"}, "upper: must be one number"),
    ],
)
def test_faulty_keys(layout, keys, cause):
    with pytest.raises(fs.InputError, match=cause):
        fs.Problem(target=1, layout=layout, **keys)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"layout": DISCS | {"shape": {"disc": 1}}}, "fits nowhere, since the allowed place"),
        ({"layout": DISCS | {"clearance": {"left": 0.85}}}, "keep 0.85 clear of left"),
        ({"layout": DISCS | {"clearance": {"lefd": 0.1}}}, "Did you mean 'left'"),
        ({"layout": DISCS | {"clearance": {"1": 0.1}}}, "both a region and a boundary"),
        ({"layout": bores(face="left")}, "a cylinder needs a 3D domain"),
        ({"problem": {"target": 1, "control_boundary": "left"}}, "control_boundary in 2D"),
        ({"domain": {"file": str(DATA / "triangle.msh")}}, "needs a STEP"),
        ({"adapt": {"scheme": "p1"}}, "cannot be used with [layout]"),
        ({"domain": CUBE}, "needs a flat face"),
        ({"domain": CUBE, "layout": {"zones": 2}}, "needs a flat face"),
        ({"domain": CUBE, "layout": bores(1.1)}, "within its length of 1.1"),
        ({"domain": CUBE, "layout": bores(face=["floor", "wall"])}, "must lie in one plane"),
        ({"domain": CUBE, "problem": {"target": 1, "control_boundary": ["floor", "wall"]}}, "lies in one plane"),
        (
            {
                "domain": {"shape": "unit-square", "regions": {"all": [1]}},
                "problem": {"target": 1, "control_region": 2},
            },
            "Call it 'all' instead",
        ),
        (
            {"domain": CUBE, "layout": None, "problem": {"target": 1, "alpha": 1, "beta": 0}},
            "output.drawing: in 3D it needs a flat face",
        ),
    ],
)
def test_faults_that_need_the_domain(tables, cause, tmp_path, capsys):
    usual = {
        "domain": {"shape": "unit-square"},
        "problem": {"target": 1},
        "layout": DISCS,
        "output": {"drawing": "dxf"},
    }
    path = write(tmp_path, **{name: table for name, table in (usual | tables).items() if table})
    for command in (["check"], ["solve", "--out", tmp_path / "out"]):
        assert call(*command, path) == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_check_says_what_it_has_understood(tmp_path, capsys):
    layout = {"count": "n", "shape": {"rectangle": ["side", "2 * side"]}, "upper": 5, "clearance": {"top": "side"}}
    tables = {"parameters": {"n": 3, "side": 0.1}, "domain": {"shape": "unit-square"}, "problem": {"target": 1}}
    assert call("check", write(tmp_path, **tables, layout=layout)) == 0
    assert "3 rectangle(s) of 0.1 × 0.2, each with a total from -inf to 5, 0.1 clear of top" in capsys.readouterr().out


def test_a_users_own_layout_file_is_not_replaced(tmp_path, capsys):
    path = write(tmp_path, domain={"shape": "unit-square"}, problem={"target": 1}, layout=DISCS)
    own = path.rename(tmp_path / "layout.toml")
    text = own.read_text()
    assert call("solve", own, "--out", tmp_path) == 2 and "that no run wrote" in capsys.readouterr().err
    assert own.read_text() == text


@pytest.mark.parametrize(
    ("outline", "cause"),
    [
        ({"rings": [[0, 0], [1, 0], [0, 1]]}, "must list polygons"),
        ({"rings": [[[0, 0], [1, 1], [1, 0], [0, 1]]]}, "crosses or touches itself"),
        ({"rings": [[[0, 0, 0], [1, 0, 0], [0, 1, 0]]]}, "if it has a depth"),
        ({"rings": [[[0, 0, 0], [1, 0, 0], [1, 1, 1], [0, 1, 0]]], "depth": 1}, "one plane"),
        ({"rings": [[[0, 0], [1, 0], [0, 1]]] * 2}, "cancel"),
    ],
)
def test_faulty_outlines(outline, cause):
    with pytest.raises(fs.InputError, match=cause):
        read_primitive({"outline": outline}, "cut")
