"""Tables as people save them. Each holds T = 1000 + 2 x − 3 y at the same points."""

import numpy as np
import pytest

import firedrake_sparse as fs
from firedrake_sparse.data.sources import read_source

POINTS = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.25, 0.5], [0.625, 0.125]])
ROWS = np.column_stack([POINTS, 1000 + POINTS @ [2, -3]])
PROBES = np.random.default_rng(0).random((20, 2))


def table(header="x,y,T", separator=",", number="{:.10g}".format, row="{}", rows=ROWS):
    lines = (row.format(separator.join(map(number, values)), index) for index, values in enumerate(rows))
    return "\n".join([header, *lines]) + "\n"


def german(value):
    return f"{value:,.4f}".translate(str.maketrans(",.", ".,"))


def read(content, tmp_path, dim=2, **keys):
    (path := tmp_path / "probe.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_source(fs.Field(path, **keys), "data.probe", np.array([[0] * dim, [1] * dim], float))


SAVED = {
    "clean": table(),
    "decimal commas": table("x;y;T", ";", lambda value: f"{value:.10g}".replace(".", ",")),
    "thousands": table("x;y;T", ";", german),
    "quoted commas": table('"x","y","T"', ",", lambda value: f'"{german(value)}"'),
    "english thousands": table("x\ty\tT", "\t", "{:,.4f}".format),
    "tabs": table("x\ty\tT", "\t"),
    "aligned": table("  x (m)   y (m)   T (K)", "  ", "{:14.6f}".format),
    "windows-1252": table("x,y,T (°C)").replace("\n", "\r\n").encode("cp1252"),
    "utf-16": table("x\ty\tTemperatur °C", "\t").encode("utf-16"),
    "byte order mark": table().encode("utf-8-sig"),
    "old line ends": table().replace("\n", "\r"),
    "title": "Plate 7, run 12, 2024\nMeasured at 20.5, dry\n\n" + table(),
    "separator line": "sep=;\n" + table("x;y;T", ";"),
    "units": table("X (m),Y [m],T / K"),
    "units in names": table("x_m,y_m,T_K"),
    "a row of units": table("x,y,T\nm,m,K"),
    "empty rows": table(row="{}\n,,\n"),
    "empty columns": table(",x,y,T,,", row=",{},,"),
    "other order": table("t,Y,X", rows=ROWS[::-1, ::-1]),
    "no header": table("").lstrip(),
    "numpy": table("# x y T", " ", "{:.18e}".format),
    "comsol": "% Model: plate.mph\n% Nodes: 6\n" + table("% X   Y   T (K)", "   "),
    "paraview": table('"Points:0","Points:1","T","Points:2"', row="{},0"),
    "labels": table("Sensor,x,y,T", row="TC {1},{0}"),
    "an index": table(",x,y,T", row="{1},{0}"),
    "z is the value": table("x,y,z"),
    "fortran": table(number="{:.8E}".format).replace("E", "D"),
    "twice over": table() + table(),
}


@pytest.mark.parametrize("name", SAVED)
def test_it_gives_the_clean_files_field(name, tmp_path):
    assert read(SAVED[name], tmp_path)(PROBES) == pytest.approx(1000 + PROBES @ [2, -3], abs=1e-9)


def test_columns_are_chosen_by_name(tmp_path):
    content = table("Ost (mm);Nord (mm);T (K);Fehler", ";", german, "{};0,1", ROWS * [1000, 1000, 1])
    field = read(content, tmp_path, coordinates=["Ost (mm)", "nord"], value="t", scale=1e-3)
    assert field(PROBES) == pytest.approx(1000 + PROBES @ [2, -3], abs=1e-9)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table() + "0.5,0.5,\n", "line 8 has a gap in the column 'T'"),
        (table() + "0.5,0.5\n", "line 8 has a gap"),
        (table().replace("1002", "n/a"), "line 3 has 'n/a', which is not a number"),
        (table().replace("1002", "nan"), "line 3 has 'nan'"),
        (table().replace("0,0,1000", "0,0,open"), "line 2 has 'open'"),
        (table() + "#N/A,0.5,3\n", "line 8 has '#N/A'"),
        (table().replace("0,0,1000", "#VALUE!,0,1000"), "line 2 has '#VALUE!'"),
        (table() + "1,0,5\n", "two values: 1002 in line 3, and 5 in line 8"),
        (table("x,y,T,U", row="{},1.5"), "several columns could be the value: 'T', 'U'"),
        (table("x,X,y,T", row="0,{}"), "several columns for one coordinate"),
        (table("x (mm),y (m),T"), "different units"),
        (table("a,b,T"), "no column x, only a, b, T"),
        (table(number=german), "line 2 has 6 cells, and not 3. A decimal comma"),
        ("x\ty\tT\n0\t0\t1,500\n1\t0\t2,250\n0\t1\t7\n", "line 2 has '1,500', which may mean decimals or thousands"),
        (table(rows=ROWS * [1000, 1000, 1]), r"to \(1000, 1000\), and the domain only from \(0, 0\) to \(1, 1\)"),
        (table("x,y,T,z", row="{},{}"), "its data are 3D, and the domain is 2D"),
        ("x,y,T\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        ("\n" * 5_001_000, "the limit is 5,000,000"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_ambiguous_is_refused(content, cause, tmp_path):
    with pytest.raises(fs.InputError, match=f"data.probe: .*probe.csv: .*{cause}"):
        read(content, tmp_path)


def test_a_plane_table_serves_a_solid_only_if_that_is_asked_for(tmp_path):
    with pytest.raises(fs.InputError, match="no column z"):
        read(table(), tmp_path, dim=3)
    assert read(table(), tmp_path, dim=3, coordinates=["x", "y"])(np.array([[0.5, 0.5, 0.7]])) == pytest.approx(999.5)
