"""Fuzz the reading of tables, as fields and as sensors. Only InputError may come out, within caps on time and memory.

It needs atheris. Further arguments go to libFuzzer, which saves an input that fails:

    python3 benchmarks/fuzz_tables.py -max_total_time=600
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["firedrake_sparse.data"]):
    from firedrake_sparse.data.sensors import read_sensors
    from firedrake_sparse.data.table_fields import read_table_field

from firedrake_sparse.common.errors import InputError
from firedrake_sparse.common.warning import SparseWarning
from firedrake_sparse.inputs.field import Field

SAMPLES = Path(__file__).parents[1] / "tests" / "data" / "tables"
CAPS = ["-timeout=10", "-rss_limit_mb=1500", "-max_len=2048"]
# An input's first byte chooses the dimension and one of these. None reads it as sensors.
KEYS = [
    {},
    {"value": "T", "outside": 0},
    {"time": 60, "outside": "nearest"},
    {"coordinates": ["x", "y"], "scale": 1e-3},
    {"extent": [[0, 1], [0, 1]], "outside": 0},
    None,
]
DIALECTS = [
    'Plate 7\n\nid;x;y;T;note\n;mm;mm;K;\n1;0,5;0;1.234,5;"a\nb"\n2;1;1;7\n3;0;1;8;\nEnd\n',
    "[Data]\nTime, X [ m ], Y [ m ], T, X [ m ]\n0, 0, 0, 1, 0\n60, 0, 0, 2, 0\n[Faces]\n0, 1\n",
    "Points:0|Points:1|Points:2|T|vtkValidPointMask\n0|0|0|1|1\n1|0|0|2|0\n0|1|1|1D3|1\n",
    "0 0 1 2\n1 0 3 4\n# 0 1 5 6\n",
]


def read(data, path):
    if not data:
        return
    dim = 2 + data[0] % 2
    keys = KEYS[data[0] // 2 % len(KEYS)]
    path.write_bytes(data[1:])
    with suppress(InputError):
        if keys is None:
            sensors, _ = read_sensors(path, 1.0, dim)
            assert np.isfinite(sensors).all()
        else:
            interpolant, _ = read_table_field(Field(path, **keys), path, np.array([[0.0] * dim, [1.0] * dim]))
            assert np.isfinite(interpolant.span).all()


def write_corpus(folder):
    folder.mkdir()
    samples = [path.read_bytes() for path in sorted(SAMPLES.iterdir())] + [text.encode() for text in DIALECTS]
    for number, sample in enumerate(samples):
        for choice in range(2 * len(KEYS)):
            (folder / f"{number}-{choice}").write_bytes(bytes([choice]) + sample)


warnings.simplefilter("error")
warnings.simplefilter("ignore", SparseWarning)
with tempfile.TemporaryDirectory() as name:
    corpus = Path(name, "corpus")
    write_corpus(corpus)
    atheris.Setup([sys.argv[0], *CAPS, *sys.argv[1:], str(corpus)], lambda data: read(data, Path(name, "table.csv")))
    atheris.Fuzz()
