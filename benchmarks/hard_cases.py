"""The estimate of the control's error over the true one, on curved domains and at strong singularities.

Each entry is the range over the levels from 2,000 to 20,000 Ndof that the estimate calls resolved.
"""

import sys
from pathlib import Path

from common import markdown, span

import firedrake_sparse as fs

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact_cases import CASES  # noqa: E402

SCHEMES = "p0", "p1", "variational"


def ratios(name, scheme):
    for level in fs.adapt(*CASES[name](), scheme, indicator="control", max_dofs=2e4, errors=False):
        if level.ndof >= 2000 and (error := fs.estimate_control_error(level.solution)).resolved:
            yield error.total / fs.true_error(level.solution).control


rows = []
for name in sys.argv[1:] or CASES:
    rows.append([name, *(span(list(ratios(name, scheme)), ".2f") for scheme in SCHEMES)])
    print(*rows[-1], file=sys.stderr, flush=True)
print(markdown(["Case", *(f"`{scheme}`" for scheme in SCHEMES)], rows))
