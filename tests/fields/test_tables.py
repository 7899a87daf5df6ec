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
    "twice over, with units": 2 * table("x,y,T\nm,m,K"),
    "a title that names the axes": "Map of x and y\nTaken 2024 5\n" + table("x y T", " "),
    "settings above": "width,height,emissivity\n640,480,0.95\n\n" + table(),
    "an index with decimals": table("Node,x,y,T", row="{1}.0,{0}"),
    "full-width letters": table("x \uff08m\uff09,y \uff08m\uff09,T").replace(".", "\uff0e"),
    "twice over, from numpy": 2 * table("# x y T", " "),
    "a footer": table() + "End of data\n",
    "a header with other delimiters": table("# T y x", "\t", rows=ROWS[:, ::-1]),
    "names of several words": table("X Location (m)  Y Location (m)  Wall temperature", "  "),
    "aligned by tabs": table("x\ty\t\tT", "\t").replace("\n0\t", "\n0\t\t"),
    "a comma and a tab": table("x,\ty,\tT", ",\t"),
    "decimal commas and spaces": table("", " ", lambda value: f"{value:.4f}".replace(".", ",")),
    "markdown": table("| x | y | T |\n|---|--:|--:|", " | ", row="| {} |"),
    "names on two lines": table('"T\n(K)","y\n(m)","x\n(m)"', rows=ROWS[:, ::-1]),
    "remarks on two lines": table("x,y,T,remark", row='{},"dry,\nsee 4"'),
    "remarks on some rows": table("x,y,T,remark").replace("1002", "1002,loose"),
    "dates": table("When,x,y,T", row="2024-03-0{1} 12:00,{0}"),
    "labels and no header": table("", row="TC {1},{0}"),
    "labels with a hash": table("name,x,y,T", row="#{1},{0}"),
    "a sensor that is called max": table("name,x,y,T", row="p{1},{0}").replace("p4", "max"),
    "units in cells": table(number="{:.10g} m".format).replace(" m\n", "°C\n"),
    "the time of each reading": table("Time (s),x,y,T", row="{1}.5,{0}"),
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
        (table().replace("1002", "nan"), "line 3 has 'nan' .* give outside"),
        (table() + "nan,0.5,3\n", "line 8 has 'nan', which is not a number"),
        (table().replace("1002", "1e200"), "line 3 has '1e200', which is too large"),
        (table().replace("1002", "1_002"), "line 3 has '1_002'"),
        (table().replace("1002", "1002 K"), "line 3 has '1002 K' .* other cells have no unit"),
        (table("x,y,T (°C)", row="{} K"), "line 2 has '1000 K' .* whose name gives another unit"),
        ("x,y,T\n0 mm,0 m,1\n1 mm,1 m,2\n", "different units: mm, m"),
        (table("Node,x,y,heat", row="{1},{0} Grad"), "line 2 has '1000 Grad', which is not a number"),
        (table("x,y,heat,error", row="{}±1,0.5"), "several columns could be the value: 'heat', 'error'"),
        ("x,y,T,error\n0,0,,1\n1,1,,2\n", "several columns could be the value: 'T', 'error'"),
        ("x,y,z,heat\n0,0,1,high\n1,1,2,low\n", "no column of numbers .* line 2 has 'high'"),
        ("x,y,time,heat\n0,0,1,high\n1,1,2,low\n", "no column of numbers .* line 2 has 'high'"),
        ("Node,x,y,z\n1,0,0,0\n2,1,1,0\n", "no column of numbers .* 'Node' numbers the rows"),
        (table("id,x,y,T"), "line 2 has 3 cells, and not 4. The header, in line 1"),
        (table("x y Wall temperature error", " ", row="{} 1"), "line 2 has 4 cells, and not 5"),
        (table("x y T error", " ", row="{} 1") + "0.5 1000 1\n", "line 8 has a gap: it has 3 cells"),
        (table("x,y,T,id,remark", row="{},{},ok") + "0.5,999,7,ok\n", "line 8 has a gap: it has 4 cells"),
        (table("x,y,T,remark", row="{},") + "0.5,0.5,999,5,\n", "line 8 has 5 cells, and not 4"),
        (table("0.5,0.5,999.5\nx,y,T"), "line 1 looks like a row, but is above the header"),
        (table("# y x T\n# x y T", " "), "could each be the header"),
        (table("x,y,T,remark", row='{},"ok'), "line 2 has a quote that is not closed"),
        (table() + '0.5,0.5,"99', "line 8 has a quote that is not closed"),
        (table("# x,y,T") + "# y,x,T\n0.1,0.2,1000\n", "line 8 is another header"),
        ("TC9,0.5,0.5" + table("", row="TC{1},{0}"), "line 1 has a gap"),
        (table("", row="{},1.5"), "line 2 has 4 numbers.* Give it a header"),
        ("0,n/a,n/a\n" + table(""), "line 1 has 'n/a'"),
        (table("name,x,y,T", row="p{1},{0}") + "Mean,0.48,0.44,999.6\n", "line 8 is labelled 'Mean'"),
        (table("name,x,y,T", row="p{1},{0}") + "Min,0,0,997\n", "line 8 is labelled 'Min'"),
        ("x;y;T\n0,1;0;20.125\n1;0;21.250\n", "line 2 has '20.125', which may mean decimals or thousands"),
        ("x;y;T\n0;0;20,5\n1;0;21.250\n", "line 3 has '21.250', which may mean decimals or thousands"),
        (table().replace("0,0,1000", "0,0,open"), "line 2 has 'open'"),
        (table() + "#N/A,0.5,3\n", "line 8 has '#N/A'"),
        (table().replace("0,0,1000", "#VALUE!,0,1000"), "line 2 has '#VALUE!'"),
        (table() + "1,0,5\n", "two values: 1002 in line 3, and 5 in line 8"),
        (table("x,y,T,U", row="{},1.5"), "several columns could be the value: 'T', 'U'"),
        (table("x,X,y,T", row="0,{}"), "several columns for one coordinate"),
        (table("x (mm),y (m),T"), "different units"),
        (table("a,b,T"), "no column x, only 'a', 'b', 'T'"),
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


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x;y;T\n0,1;0;20.125\n1;0;21.5\n", [20.125, 21.5]),
        ("x;y;T\n0.1;0;20.125\n1;0;21.250\n", [20.125, 21.25]),
        ("x;y;T\n0;0;20,125\n1;0;21,250\n", [20.125, 21.25]),
        ("x;y;T\n0;0;1.250\n1;0;1.300,5\n", [1250, 1300.5]),
        ('x,y,T\n0.1,0,"1,250"\n1,0,"1,300"\n', [1250, 1300]),
    ],
)
def test_other_cells_tell_decimals_from_thousands(content, values, tmp_path):
    assert read(content, tmp_path).interpolant.span == pytest.approx(values)


@pytest.mark.parametrize(
    ("header", "value", "cause"),
    [("x,y,T_in,T_out", "T", "several columns"), ("x,y,T (°C),p", "T (K)", "unknown column")],
)
def test_a_name_does_not_stand_for_another_quantity(header, value, cause, tmp_path):
    with pytest.raises(fs.InputError, match=cause):
        read(table(header, row="{},1"), tmp_path, value=value)


def test_the_notes_account_for_every_line_and_column(tmp_path):
    content = "Plate 7\n\n" + table("id,name,x,y,T,p,\n,,m,m,K,Pa,", row="{1},TC{1},{0},5,") + "# checked\nEnd\n"
    assert read(content, tmp_path, value="T").notes == (
        "Line 3 is the header. Read 6 rows from lines 5 to 10, split at commas.",
        "Line 4 gives the units.",
        "Skipped line 1 as text above the rows: 'Plate 7'.",
        "Skipped line 2 as blank.",
        "Skipped line 11 as comment: '# checked'.",
        "Skipped line 12 as text below the rows: 'End'.",
        "Of the columns, 'x (m)' is x, 'y (m)' is y, 'T (K)' is the value.",
        "Skipped the column 'name' as labels.",
        "Skipped the column 'id' as numbering the rows.",
        "Skipped the column 'p (Pa)' as numbers that were not asked for.",
        "It gives the coordinates in m and the values in K. Units are not converted.",
    )


@pytest.mark.parametrize("row", ["# 0.5,0.5,7", "#0.5,0.5,7", "%0,1,7"])
def test_a_row_in_a_comment_is_skipped_with_a_warning(row, tmp_path):
    with pytest.warns(UserWarning, match="probe.csv: What looks like a row was skipped, in line 8"):
        assert read(table() + row, tmp_path).interpolant.span == (997, 1002)


def test_a_plane_table_serves_a_solid_only_if_that_is_asked_for(tmp_path):
    with pytest.raises(fs.InputError, match="no column z"):
        read(table(), tmp_path, dim=3)
    assert read(table(), tmp_path, dim=3, coordinates=["x", "y"])(np.array([[0.5, 0.5, 0.7]])) == pytest.approx(999.5)
