"""Check a .vol file's tables before netgen loads it and takes their numbers as indices."""

import io
import re
import warnings

import numpy as np

from ...common.errors import InputError

OTHER_CELLS = (
    "it has quadrilaterals, prisms or hexahedra. Only triangles and tetrahedra are supported."
)

_TABLE = re.compile(
    rb"(?m)^[ \t]*+(points|volumeelements|surfaceelements(?:gi|uv)?|edgesegments(?:gi[23]?)?)"
    rb"\s++(\S*)"
)
_COMMENT = re.compile(rb"#.*")
# For each table of elements: the column that counts its nodes, which follow, and the counts of its
# simplices.
_COUNTED = {b"volume": (1, (4, 10)), b"surface": (4, (3, 6))}
# netgen makes a table as long as the highest number of a region or a face.
_HIGHEST_INDEX = 10_000_000
_UNSET = -1


def require_sound_tables(vol: bytes) -> None:
    """Each table must have the rows that it announces, and its elements only nodes that exist."""
    text = _COMMENT.sub(b"", vol.partition(b"endmesh")[0])
    tables: dict[bytes, np.ndarray] = {}
    for found in _TABLE.finditer(text):
        name, count = found.groups()
        if name in tables:
            raise _damaged(name)
        tables[name] = _rows(name, count, text, found.end())
    points = len(tables.pop(b"points", ()))
    for name, rows in tables.items():
        if len(rows):
            indices, nodes = _indices_and_nodes(name, rows)
            if not np.all((nodes >= 1) & (nodes <= points)):
                raise InputError("an element refers to a node that the file does not have.")
            if not np.all((indices >= _UNSET) & (indices <= _HIGHEST_INDEX)):
                raise _damaged(name)


def _rows(name: bytes, count: bytes, text: bytes, start: int) -> np.ndarray:
    if not count.isdigit() or len(count) > len(str(len(text))) or int(count) > len(text):
        raise _damaged(name)
    if not int(count):
        return np.empty((0, 0))
    file = io.BytesIO(text)
    file.seek(start)
    try:
        with warnings.catch_warnings(action="ignore"):  # NumPy remarks on blank lines.
            rows = np.loadtxt(file, max_rows=int(count), ndmin=2)
    except ValueError as error:
        is_mixed = name.startswith(tuple(_COUNTED)) and "number of columns" in str(error)
        raise (
            InputError(f"{OTHER_CELLS} Or else it is truncated.") if is_mixed else _damaged(name)
        ) from None
    if len(rows) != int(count) or (name == b"points" and rows.shape[1] != 3):
        raise _damaged(name)
    return rows


def _indices_and_nodes(name: bytes, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that number regions or faces, and those that number nodes."""
    if rows.shape[1] < 4:
        raise _damaged(name)
    if name == b"edgesegmentsgi3":
        return rows[:, -1], rows[:, :2]
    if name.startswith(b"edgesegments"):
        return rows[:, 0], rows[:, 2:4]
    column, counts = _COUNTED[name.partition(b"elements")[0]]
    if rows.shape[1] <= column or (rows[:, column] != rows[0, column]).any():
        raise _damaged(name)
    if rows[0, column] not in counts:
        raise InputError(OTHER_CELLS)
    end = column + 1 + int(rows[0, column])
    if rows.shape[1] < end or (rows.shape[1] > end and name.endswith(b"elements")):
        raise _damaged(name)
    return rows[:, :column], rows[:, column + 1 : end]


def _damaged(name: bytes) -> InputError:
    return InputError(f"its table of {name.decode()} is truncated or damaged.")
