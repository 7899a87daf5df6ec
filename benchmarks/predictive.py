"""The Ndof that `predictive` marking needs for a true error, over those that `maximum` needs for the same."""

import sys
from pathlib import Path

import numpy as np
from common import markdown, settings

import firedrake_sparse as fs

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact_cases import cross_point  # noqa: E402

SCHEMES = "p0", "p1", "variational"
CASES = {
    **{name: ((case := settings(name)).problem, case.domain, "paper") for name in ("example1", "example2")},
    "cross point, contrast 20": (*cross_point(20), "control"),
}


def errors(problem, domain, indicator, scheme, marking, limit):
    """Of what the indicator aims at."""
    for level in fs.adapt(problem, domain, scheme, indicator=indicator, marking=marking, max_dofs=limit):
        yield level.ndof, level.error if indicator == "paper" else level.true_error.control


def ratio(case, scheme):
    *_, (ndof, error) = ours = list(errors(*case, scheme, "predictive", 5e4))
    ndofs, theirs = np.log(list(errors(*case, scheme, "maximum", 1e5))).T
    same = np.exp(np.interp(-np.log(error), -np.minimum.accumulate(theirs), ndofs))
    bound = "< " * bool(np.log(error) < theirs.min())
    return f"{bound}{ndof / same:.2f}, in {len(ours)} levels for {np.sum(ndofs <= np.log(ndof))}"


rows = []
for name, case in CASES.items():
    rows.append([name, *(ratio(case, scheme) for scheme in sys.argv[1:] or SCHEMES)])
    print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
print(markdown(["Problem", *(f"`{scheme}`" for scheme in SCHEMES)], rows))
