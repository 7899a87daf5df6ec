"""Fuzz the reading of fields from XDMF files. Only InputError may come out, within caps on time and memory.

It needs atheris. Further arguments go to libFuzzer, which saves an input that fails:

    python3 benchmarks/fuzz_xdmf.py -max_total_time=600
"""

import random
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["firedrake_sparse.data", "firedrake_sparse.geometry.formats"]):
    import firedrake_sparse.data.mesh_files  # noqa: F401
    from firedrake_sparse.data.sources import read_source

from firedrake_sparse.common.errors import InputError
from firedrake_sparse.inputs.field import Field

SAMPLES = Path(__file__).parents[1] / "tests" / "data" / "fields"
CAPS = ["-timeout=30", "-rss_limit_mb=1500", "-max_len=4096"]
# An input's first byte chooses the dimension and one of these.
KEYS = [{}, {"time": 100}, {"time": 0, "value": "T", "outside": 0}, {"value": "T_x"}]
# A word, a number, an attribute or a tag. Changing a whole one leaves the XML sound more often than changing bytes.
TOKENS = [rb"(?<=\")[^\"<>=]*(?=\"[ />])", rb"(?<=[ >])[-\d.]+(?=[ <])", rb' \w+="[^"]*"', rb"<(\w+)[^>]*>.*?</\1>"]
REPLACEMENTS = [
    b"""Temporal Spatial Collection Tree Subset Cell Node Mixed Polyline Polyvertex Quadrilateral Tetrahedron Triangle_6
    XYZ Binary HDF Int Float List HyperSlab T""".split()
    + [b"", b"3 4", b"2 6", b"12 1", b"6 2", b"1 12", b"0 3"],
    b"0 1 2 4 -1 0.5 1e30 1e-30 1e308 nan inf 99999999999".split() + [b""],
    [b"", b' Reference="//Topology"', b' Reference="XML"', b' Precision="8"', b' Center="Cell"'],
    [
        b"",
        b'<xi:include xpointer="element(/1/1/1/1/1)"/>',
        b'<xi:include xpointer="xpointer(//Grid/Grid[1]/*[self::Topology or self::Geometry])"/>',
        b'<Time TimeType="List"><DataItem Dimensions="2">0 100</DataItem></Time>',
        b'<Attribute Name="T" Center="Cell"><DataItem Dimensions="4">1 2 3 4</DataItem></Attribute>',
    ],
]


def mutate(data, max_size, seed):
    chance = random.Random(seed)
    kind = chance.randrange(len(TOKENS))
    start = chance.randrange(len(data) + 1)
    found = re.compile(TOKENS[kind], re.DOTALL).search(data, start)
    if found is None or chance.random() < 0.2:
        return atheris.Mutate(data, max_size)
    replacement = chance.choice([*REPLACEMENTS[kind], 2 * found[0]])
    return (data[: found.start()] + replacement + data[found.end() :])[:max_size]


def read(data, path):
    if not data:
        return
    dim = 2 + data[0] % 2
    path.write_bytes(data[1:])
    box = np.array([[0.0] * dim, [1.0] * dim])
    with suppress(InputError):
        source = read_source(Field(path, **KEYS[data[0] // 2 % len(KEYS)]), "data.f", box)
        assert np.isfinite(source(np.array([[0.3] * dim, [2.0] * dim]))).all()


with tempfile.TemporaryDirectory() as name:
    corpus = Path(name, "corpus")
    corpus.mkdir()
    for sample in SAMPLES.glob("*.xdmf"):
        for choice in range(2 * len(KEYS)):
            (corpus / f"{sample.stem}-{choice}").write_bytes(bytes([choice]) + sample.read_bytes())
    arguments = [sys.argv[0], *CAPS, *sys.argv[1:], str(corpus)]
    atheris.Setup(arguments, lambda data: read(data, Path(name, "field.xdmf")), custom_mutator=mutate)
    atheris.Fuzz()
