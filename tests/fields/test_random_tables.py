"""Random tables in random dialects. Each gives the clean table's values, or is refused with a line."""

import random
import re
from dataclasses import dataclass

import numpy as np
import pytest

import firedrake_sparse as fs
from firedrake_sparse.data.sensors import read_sensors
from firedrake_sparse.data.table_fields import read_table_field

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_sparse.common.warning.SparseWarning")

TABLES_PER_SEED = 50
TITLES = ["Plate 7", "Run 12, 2024-03-01", "# made by hand", "% Version: 6.1", "", "Map of x and y", "Emissivity 0.95"]
AXIS_NAMES = ["{x}", "{X}", "{x} (mm)", "{X} [mm]", "{x}_mm", "{X} Location (mm)", "{x}-coordinate", "pos_{x}"]
FURTHER_COLUMNS = {
    "Node": lambda row: str(row + 1),
    "Node Number": lambda row: str(7 * row + 3),
    "name": lambda row: f"TC{row}",
    "Material": lambda row: ["steel", "copper"][row % 2],
    "Date": lambda row: f"2024-03-{row + 1:02}",
}
BAD_CELLS = ["", "n/a", "#N/A", "#DIV/0!", "open", "1.2.3", "6O", "<5", "inf", "12 ft", "--", "1e", '"7']


@dataclass
class Written:
    """`clean` has the coordinates and then the value. `keys` are those that a field needs."""

    text: str
    clean: np.ndarray
    keys: dict
    may_be_ambiguous: bool
    faulty_line: int | None


def spelling(rng, delimiter):
    """Return a function that writes numbers, and whether it may write such a one as 1,234."""
    form = rng.choice(["{:.10g}", "{:.4f}", "{:.8e}", "{:+.5f}", "{:,.4f}", "{:.3f}", "{:,.10g}"])
    has_decimal_comma = rng.random() < (0.7 if delimiter == ";" else 0.2)
    marks = str.maketrans(",.", ".,") if has_decimal_comma else {}
    return (lambda value: form.format(value).translate(marks)), not form.endswith(("4f}", "5f}", "e}"))


def join(cells, delimiter, quote_all):
    def cell(text):
        needs_quotes = quote_all or (delimiter.strip() or " ") in text
        return f'"{text}"' if needs_quotes and '"' not in text else text

    return delimiter.join(map(cell, cells))


def spoil(rng, rows, used):
    """Put one fault into a row, and return the row's index."""
    index = rng.randrange(len(rows))
    row = rows[index]
    column = rng.choice(used)
    fault = rng.choice(["bad cell", "bad cell", "lost cell", "further cell"])
    if fault == "bad cell":
        row[column] = rng.choice(BAD_CELLS)
    elif fault == "lost cell":
        del row[column]
    else:
        row.insert(column, "17")
    return index


def write(rng, dim, value_name):
    count = rng.randint(dim + 2, 12)
    size = rng.choice([1, 1000])
    clean = np.array([[rng.randint(-4000, 4000) / 1000 * size for _ in range(dim)] + [0] for _ in range(count)])
    clean[:, -1] = [rng.randint(-9999, 99999) / rng.choice([1, 8, 1000]) for _ in range(count)]
    # Nothing could tell 1,234 from 1.234 if all numbers were like them, so two values have one decimal.
    clean[:2, -1] = [0.5, 1.5]
    clean = clean.round(3)
    delimiter = rng.choice([",", ", ", ";", "\t", "|", " ", "    "])
    has_spaces = not delimiter.strip(" ")
    number, may_be_ambiguous = spelling(rng, delimiter)
    has_header = rng.random() < 0.85
    unit = rng.choice(["", "", "", "K", " °C"])

    axis_name = rng.choice(AXIS_NAMES)
    columns = [
        (axis_name.format(x=axis, X=axis.upper()), [number(value) for value in clean[:, index]], "mm")
        for index, axis in enumerate("xyz"[:dim])
    ]
    columns.append((value_name, [number(value) + unit for value in clean[:, -1]], unit.strip() or "K"))
    needed = list(columns)
    keys = {}
    if has_header:
        for name in rng.sample(sorted(FURTHER_COLUMNS), rng.randint(0, 2)):
            columns.append((name, [FURTHER_COLUMNS[name](row) for row in range(count)], "-"))
        if rng.random() < 0.3:
            columns.append(("error", [number(rng.randint(1, 99) / 100) for _ in range(count)], "K"))
            keys["value"] = value_name
        rng.shuffle(columns)
        if not has_spaces and rng.random() < 0.2:
            columns.append(("remark", [rng.choice(["", "", "loose"]) for _ in range(count)], ""))
    elif rng.random() < 0.3:
        columns.insert(0, ("", [f"TC{row}" for row in range(count)], ""))

    rows = [list(row) for row in zip(*(cells for _, cells, _ in columns), strict=True)]
    faulty_row = spoil(rng, rows, [columns.index(column) for column in needed]) if rng.random() < 0.4 else None
    quote_all = rng.random() < 0.15
    lines = rng.sample(TITLES, rng.randint(0, 3)) if has_header else rng.sample(["", "Plate", "# 7"], 1)
    if has_header:
        names = [name for name, _, _ in columns]
        header = "  ".join(names) if has_spaces and not quote_all else join(names, delimiter, quote_all)
        lines.append(rng.choice(["", "", "# ", "% "]) + header)
        if rng.random() < 0.2:
            lines.append(join([unit for _, _, unit in columns], delimiter, quote_all))
    faulty_line = None
    for index, row in enumerate(rows):
        if rng.random() < 0.1:
            lines.append(rng.choice(["", "# checked on 3 May", delimiter * 2]))
        lines.append(join(row, delimiter, quote_all))
        if index == faulty_row:
            faulty_line = len(lines)
    text = rng.choice(["\n", "\r\n"]).join(lines) + rng.choice(["", "\n", "\n\n"])
    return Written(text, clean, keys, may_be_ambiguous, faulty_line)


def read_as_field(path, written):
    points = written.clean[:, :-1]
    box = np.array([points.min(axis=0), points.max(axis=0)])
    interpolant, _ = read_table_field(fs.Field(path, **written.keys), path, box)
    assert interpolant.count == len(points), written.text
    values, distances = interpolant.nearest(points)
    assert distances == pytest.approx(0, abs=1e-9), written.text
    return np.column_stack([points, values])


def read_as_sensors(path, written):
    sensors, _ = read_sensors(path, 1.0, written.clean.shape[1] - 1)
    assert (sensors[:, -1] == 1).all(), written.text
    return sensors[:, :-1]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("read", "value_name"), [(read_as_field, "heat"), (read_as_sensors, "target")])
def test_a_table_gives_its_values_or_is_refused_with_the_line(read, value_name, seed, tmp_path):
    rng = random.Random(f"{value_name} {seed}")
    path = tmp_path / "random.csv"
    for _ in range(TABLES_PER_SEED):
        written = write(rng, rng.choice([2, 3]), value_name)
        path.write_bytes(written.text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
        try:
            found = read(path, written)
        except fs.InputError as error:
            is_ambiguous = written.may_be_ambiguous and re.search(r"line \d+ .* decimals or thousands", str(error))
            assert is_ambiguous or f"line {written.faulty_line} " in str(error), f"{error}\n{written.text}"
        else:
            assert written.faulty_line is None, written.text
            assert found == pytest.approx(written.clean, rel=1e-12), written.text
