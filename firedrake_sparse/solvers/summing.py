"""The solution of a problem with cases, from those of the cases."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from ..inputs.load_cases import case_weights
from ..inputs.options import PARTS
from ..model.model import Model, with_cases
from ..schemes.shared import strongest
from .solution import Solution, model_of


def summed_up(model: Model, slices: Sequence[Solution], **shared: Any) -> Solution:
    """The model's solution. `shared` has those figures that do not follow from the slices' own."""
    if not model.cases:
        return slices[0]
    weights = case_weights(model.problem)
    cases = dict(zip(model.cases, slices, strict=True))
    solved = with_cases(model.problem, {name: model_of(each) for name, each in cases.items()})
    return replace(
        slices[0],
        problem=model.problem,
        cases=cases,
        cost_misfit=float(weights @ [each.cost_misfit for each in slices]),
        control_l2=math.sqrt(weights @ [each.control_l2**2 for each in slices]),
        newton_iterations=max(each.newton_iterations for each in slices),
        _model=lambda: solved,
        **{name: _envelope(name, [getattr(each, name) for each in slices]) for name in PARTS},
        **shared,
    )


def _envelope(name: str, fields: list[fd.Function]) -> fd.Function:
    values = np.array([each.dat.data_ro for each in fields])
    envelope = fd.Function(fields[0].function_space(), name=name)
    envelope.dat.data_wo[:] = values.max(axis=0) if name == "state" else strongest(values)
    return envelope
