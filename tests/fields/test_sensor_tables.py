"""Tables of sensors. No sensor and no column of numbers is lost without a word."""

from pathlib import Path

import numpy as np
import pytest

import firedrake_sparse as fs
from firedrake_sparse.data.sensors import read_sensors

TABLES = Path(__file__).parents[1] / "data" / "tables"
TWO = [[0.1, 0.1, 60, 1], [0.3, 0.1, 50, 1]]

pytestmark = pytest.mark.filterwarnings("error::firedrake_sparse.common.warning.SparseWarning")


@pytest.fixture
def read(tmp_path):
    """Read one of the stored files, or else this text."""

    def read(given, dim=2):
        path = TABLES / given
        if "\n" in given:
            path = tmp_path / "sensors.csv"
            path.write_text(given)
        return read_sensors(path, 1.0, dim)[0]

    return read


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("sensors-units-in-cells.csv", TWO),
        ("sensors-hash-label.csv", TWO),
        ("sensors-weights.csv", [[0.1, 0.1, 60, 1], [0.3, 0.1, 400, 0]]),
        ("0.1,0.1,60\n0.3,0.1,50\n", TWO),
        ("#1,0.1,0.1,60\n#2,0.3,0.1,50\n", TWO),
        ("x,y,z,T\n0.1,0.1,0,60\n0.3,0.1,0,50\n", TWO),
        ("x,y,T\n0.1 m,0.1 m,60 C\n0.3 m,0.1 m,50 C\n", TWO),
        ("x y T\n0.1 0.1 60\n", TWO[:1]),
    ],
)
def test_the_sensors_are_read(given, expected, read):
    assert read(given) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("given", "doubt"),
    [
        ("x,y,target,w\n0.1,0.1,60,2\n0.3,0.1,50,0\n", "Skipped the column 'w' as numbers.* weights weight"),
        ("name,x,y,T\nA,0.1,0.1,60\n#B,0.2,0.1,7\nC,0.3,0.1,50\n", "looks like a row was skipped, in line 3"),
        ("0.1,0.1,60,1\n0.3,0.1,50,1\n", "last column is taken for the weights"),
    ],
)
def test_what_is_in_doubt_gives_a_warning(given, doubt, read):
    with pytest.warns(UserWarning, match=doubt) as caught:
        assert read(given) == pytest.approx(np.array(TWO))
    assert [warning.message.code for warning in caught] == ["data"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("sensors-first-row.csv", "line 3 has '0.3' in the column 'x', where other cells have the unit m"),
        ("sensors-average-row.csv", "line 4 is labelled 'Average'"),
        ("sensor,x,y,target\n1,0.1,0.1,60\n2,0.3,0.1,40\nTotal:,0.4,0.2,100\n", "line 4 is labelled 'Total:'"),
        ("name,x,y,T\n#1 in,0.1,0.1,60\n2 out,0.3,0.1,50\n", "line 2 may be a comment, or have a label"),
        ("0.1,0.1,0,60\n0.3,0.1,0,50\n", "may hold x, y, z and target"),
        ("0.1,0.1,0.01,60\n0.3,0.1,0.01,50\n", "may hold x, y, z and target"),
        ("1,0.1,0.1,60\n2,0.3,0.2,50\n", "may hold a number, the coordinates and the target"),
        ("0.1,60\n0.3,50\n", "line 1 has 2 numbers. In 2D it needs 2 coordinates"),
        ("x,y,z,T\n0.1,0.1,0,60\n0.3,0.1,1,50\n", "its z varies"),
        ("x,y,T\n0.1,0.1,60\n0.3,0.1,NaN\n", "line 3 has 'NaN'"),
        ("x,y,T,w\n0.1,0.1,60,1\n0.3,0.1,50,2\n", "several columns could be the value: 'T', 'w'"),
        ("x,y,T,weight,weights\n0.1,0.1,60,1,2\n", "several columns that could be 'weight'"),
    ],
)
def test_what_is_ambiguous_is_refused(given, cause, read):
    with pytest.raises(fs.InputError, match=f"sensors: .*csv: .*{cause}"):
        read(given)


def test_a_solid_has_three_coordinates(read):
    assert read("0.1,0.1,0,60\n", dim=3) == pytest.approx(np.array([[0.1, 0.1, 0, 60, 1]]))
