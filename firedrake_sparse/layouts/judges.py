"""The objectives by which a search judges shapes, each with its best totals."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..discretisation.matrices import own_rows
from ..discretisation.spaces import function
from ..geometry.arrays import tree_of
from ..model.located_points import LocatedPoints
from ..model.model import Model
from ..solvers.programmes import Part, worst_and_spread
from ..solvers.totals import Allowed, least_squares, least_worst_with_slopes

# The linear programme keeps so many of the worst points, and adds as many in each round.
_WORST_POINTS = 40
# A point joins it if its misfit exceeds the programme's by this share.
_EXCESS = 1e-4
# A point is a vertex if it is within this share of the extent.
_SAME_PLACE = 1e-9


@dataclass(frozen=True)
class Terms:
    """The bounds of some shapes' totals, and each shape's size, which α's cost needs."""

    lower: np.ndarray
    upper: np.ndarray
    sizes: np.ndarray


@dataclass(frozen=True)
class Trial:
    """`norm` is the root of twice the objective, and `pull` its derivative in the state."""

    totals: np.ndarray
    norm: float
    pull: np.ndarray


class Outcome(NamedTuple):
    """What a programme has found for one `part`. `duals` are derivatives of that part's own."""

    part: Part
    totals: np.ndarray
    slacks: np.ndarray
    duals: np.ndarray


class Surcharge(NamedTuple):
    """What is added to an objective, and its derivative in the state."""

    value: float
    pull: np.ndarray


class Judge(ABC):
    """One slice's objective, where the state is `base` and a sum of responses.

    `beta` is its cost of Σ |totals|.
    """

    beta = 0.0

    def __init__(self, model: Model) -> None:
        self._problem = model.problem

    @abstractmethod
    def best(self, responses: np.ndarray, terms: Terms) -> Trial:
        """The trial with the best totals."""

    @property
    @abstractmethod
    def idle(self) -> Trial:
        """The trial with no shape."""

    @abstractmethod
    def size_of(self, field: np.ndarray) -> float:
        """The norm that a misfit would have if it were this field."""

    @abstractmethod
    def part(self, responses: np.ndarray, terms: Terms) -> Part:
        """The objective, as a programme takes it."""

    @abstractmethod
    def solved(self, responses: np.ndarray, terms: Terms, outcome: Outcome) -> Trial:
        """The trial that follows from what the programme has found for that part."""

    def _allowed(self, terms: Terms) -> Allowed:
        return Allowed(terms.lower, terms.upper, self._problem.budget or math.inf)


class Objective(Judge):
    """A judge that limits can be added to."""

    @abstractmethod
    def surcharged(self, trial: Trial, surcharge: Surcharge) -> Trial:
        """The trial with more added to its part's objective."""

    @abstractmethod
    def steepest(self, rise: float, total_per_unit: float) -> float:
        """About that objective's largest slope in the state, which must move by up to `rise`."""


class Squares(Objective):
    def __init__(self, model: Model, base: fd.Function, alpha: float, beta: float) -> None:
        super().__init__(model)
        self.alpha = alpha
        self.beta = beta
        self._observed_size = sum(each.size for each in model.observations)
        self._allowed_size = float(model.patch.acting_sizes.sum())
        space = model.spaces.linear
        self.mass = _as_scipy(model.observations.matrix(space))
        self._value = model.observations.value(base)
        self._gradient = self.mass @ base.dat.data_ro - model.observations.target_load(space)

    @property
    def idle(self) -> Trial:
        return self._trial(np.empty(0), self._value, self._gradient)

    def best(self, responses: np.ndarray, terms: Terms) -> Trial:
        part = self.part(responses, terms)
        totals = least_squares(part.hessian, part.gradient, self.beta, part.allowed).totals
        return self._with_totals(responses, part, totals)

    def part(self, responses: np.ndarray, terms: Terms) -> Part:
        hessian = responses @ (self.mass @ responses.T) + np.diag(self.alpha / terms.sizes)
        return Part.of_squares(hessian, responses @ self._gradient, self._allowed(terms))

    def solved(self, responses: np.ndarray, terms: Terms, outcome: Outcome) -> Trial:
        return self._with_totals(responses, outcome.part, outcome.totals)

    def surcharged(self, trial: Trial, surcharge: Surcharge) -> Trial:
        objective = trial.norm**2 / 2 + surcharge.value
        return self._trial(trial.totals, objective, trial.norm * trial.pull + surcharge.pull)

    def steepest(self, rise: float, total_per_unit: float) -> float:
        of_misfit = math.sqrt(2 * self._value * self._observed_size) + self._observed_size * rise
        density = rise * total_per_unit / self._allowed_size
        return of_misfit + (self.alpha * density + self.beta) * total_per_unit

    def size_of(self, field: np.ndarray) -> float:
        return math.sqrt(field @ self.mass @ field)

    def _with_totals(self, responses: np.ndarray, part: Part, totals: np.ndarray) -> Trial:
        objective = self._value + totals @ (part.gradient + part.hessian @ totals / 2)
        objective += self.beta * np.abs(totals).sum()
        return self._trial(totals, objective, self._gradient + self.mass @ (totals @ responses))

    def _trial(self, totals: np.ndarray, objective: float, gradient: np.ndarray) -> Trial:
        # The objective is a difference, which rounding limits.
        norm = math.sqrt(2 * max(objective, 1e-14 * self._value))
        return Trial(totals, norm, gradient / (norm or 1))


class Worst(Objective):
    def __init__(self, model: Model, base: fd.Function) -> None:
        super().__init__(model)
        self._at_points, targets = _observed_points(model)
        self._misfits = self._at_points @ base.dat.data_ro - targets
        self._chosen = np.arange(len(targets))[:: len(targets) // _WORST_POINTS + 1]

    @property
    def idle(self) -> Trial:
        worst = np.abs(self._misfits).argmax()
        pull = np.sign(self._misfits[worst]) * self._at_points[[worst]].toarray()[0]
        return Trial(np.empty(0), float(abs(self._misfits[worst])), pull)

    def best(self, responses: np.ndarray, terms: Terms) -> Trial:
        """It starts from the points that were worst in the last trial, which is often near."""
        columns = self._at_points @ responses.T
        chosen = self._chosen
        while True:
            best, slopes = least_worst_with_slopes(
                columns[chosen], self._misfits[chosen], self._allowed(terms)
            )
            errors = np.abs(self._misfits + columns @ best.totals)
            beyond = np.flatnonzero(errors > (1 + _EXCESS) * errors[chosen].max())
            if not len(beyond):
                break
            chosen = np.union1d(chosen, worst_and_spread(beyond, errors, _WORST_POINTS))
        kept = worst_and_spread(chosen, errors, _WORST_POINTS)
        self._chosen = np.union1d(chosen[slopes != 0], kept)
        return Trial(best.totals, float(errors.max()), slopes @ self._at_points[chosen])

    def part(self, responses: np.ndarray, terms: Terms) -> Part:
        part = Part.of_worst(self._at_points @ responses.T, self._misfits, self._allowed(terms))
        part.chosen.reshape(2, -1)[:, self._chosen] = True
        return part

    def solved(self, responses: np.ndarray, terms: Terms, outcome: Outcome) -> Trial:
        errors = np.abs(self._misfits + self._at_points @ (outcome.totals @ responses))
        too_high, too_low = outcome.duals[: 2 * len(errors)].reshape(2, -1)
        return Trial(outcome.totals, float(errors.max()), (too_high - too_low) @ self._at_points)

    def surcharged(self, trial: Trial, surcharge: Surcharge) -> Trial:
        return Trial(trial.totals, trial.norm + surcharge.value, trial.pull + surcharge.pull)

    def steepest(self, rise: float, total_per_unit: float) -> float:
        return 1.0

    def size_of(self, field: np.ndarray) -> float:
        return float(np.abs(self._at_points @ field).max())


def _observed_points(model: Model) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The matrix that gives the state where the worst misfit is sought, and the targets there."""
    spaces = model.spaces
    zero = function(spaces.linear, 0.0)
    found = [np.column_stack(each.differences(zero)) for each in model.observations]
    rows = np.concatenate(found)
    scales = [np.abs(rows[:, 0]).max() or 1.0, *[spaces.extent] * spaces.dim]
    rows = rows[np.unique((rows / scales).round(9), axis=0, return_index=True)[1]]
    points = rows[:, 1:]
    # Of a contact's two vertices at one place, the one that is observed is meant.
    observed = np.flatnonzero(_as_scipy(model.observations.matrix(spaces.linear)).diagonal())
    distances, nearest = tree_of(spaces.mesh.coordinates.dat.data_ro[observed]).query(points)
    is_vertex = distances <= _SAME_PLACE * spaces.extent
    identity = scipy.sparse.eye_array(spaces.linear.dim(), format="csr")
    blocks = [identity[observed[nearest[is_vertex]]]]
    if not is_vertex.all():
        located = LocatedPoints(spaces, points[~is_vertex])
        rows_by_cell = _as_scipy(located.sources(spaces.linear).petsc).T.tocsr()
        blocks.append(rows_by_cell[np.argsort(located.own)])
    targets = -np.concatenate([rows[is_vertex, 0], rows[~is_vertex, 0]])
    return scipy.sparse.vstack(blocks, format="csr"), targets


def _as_scipy(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    found = own_rows(matrix)
    found.eliminate_zeros()
    return found
