"""How good some shapes are with their best totals, for the state equation as it is linearised."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..common.errors import StoppedError
from ..discretisation.gradients import interpolation_error
from ..discretisation.spaces import function
from ..geometry.arrays import tree_of
from ..model.located_points import LocatedPoints
from ..model.model import Model
from ..solvers.state_solver import StateSolver, corrected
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


class Trials:
    """The state equation of a model on one rank. `squares` and `goal` judge its responses.

    `goal` is the problem's own objective.
    """

    def __init__(self, model: Model, solver: StateSolver, should_stop: Callable[[], bool]) -> None:
        self.model = model
        self.budget = model.problem.budget or math.inf
        self._solver = solver
        self._should_stop = should_stop
        self.linearise(None)

    def linearise(self, state: fd.Function | None) -> None:
        """Linearise at a state, or else at the expected level."""
        operator = self._solver.linearise(state)
        base = operator.equations.state_of(corrected(operator, operator.equations.source_load))
        self._near = state
        self._base = base.dat.data_ro
        self.squares = Squares(self.model, base)
        is_worst = self.model.problem.misfit == "worst"
        self.goal: Judge = Worst(self.model, base) if is_worst else self.squares

    def responses(self, loads: np.ndarray) -> np.ndarray:
        """What each row of loads adds to the state."""
        if self._should_stop():
            raise StoppedError("stopped during the search for the layout, which is not saved.")
        operator = self._solver.operator
        found = [corrected(operator, operator.equations.off_fixed(load)) for load in loads]
        return np.reshape(found, loads.shape)

    def adjoint(self, trial: Trial) -> np.ndarray:
        """The derivative of a trial's norm in the load at each vertex."""
        operator = self._solver.operator
        return operator.transposed.solve(operator.equations.off_fixed(trial.pull))

    def mesh_error(self, load: np.ndarray) -> np.ndarray:
        """About how far the state under a load is off at each vertex, for the cells' sizes."""
        (response,) = self.responses(load[None])
        state = function(self.model.spaces.linear, self._base + response)
        return interpolation_error(self.model.spaces, state)

    def true_state(self, load: np.ndarray) -> fd.Function:
        """The state under a load. A nonlinear equation is then linearised there."""
        state = self._solver.state(self._near, load)
        if self.model.state.is_nonlinear:
            self.linearise(state)
        return state


@contextmanager
def trials_on(model: Model, should_stop: Callable[[], bool]) -> Iterator[Trials]:
    """Trials whose factors are freed at the end."""
    with closing(StateSolver(model, "direct", should_stop)) as solver:
        yield Trials(model, solver, should_stop)


class Judge(ABC):
    """An objective, where the state is `base` and a sum of responses."""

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

    def _allowed(self, terms: Terms) -> Allowed:
        return Allowed(terms.lower, terms.upper, self._problem.budget or math.inf)


class Squares(Judge):
    def __init__(self, model: Model, base: fd.Function) -> None:
        super().__init__(model)
        space = model.spaces.linear
        self.mass = _as_scipy(model.observations.matrix(space))
        self._value = model.observations.value(base)
        self._gradient = self.mass @ base.dat.data_ro - model.observations.target_load(space)

    @property
    def idle(self) -> Trial:
        return self._trial(np.empty(0), self._value, self._gradient)

    def best(self, responses: np.ndarray, terms: Terms) -> Trial:
        beta = self._problem.beta or 0.0
        products = self.mass @ responses.T
        hessian = responses @ products + np.diag((self._problem.alpha or 0) / terms.sizes)
        gradient = responses @ self._gradient
        totals = least_squares(hessian, gradient, beta, self._allowed(terms)).totals
        objective = self._value + totals @ (gradient + hessian @ totals / 2)
        objective += beta * np.abs(totals).sum()
        return self._trial(totals, objective, self._gradient + products @ totals)

    def size_of(self, field: np.ndarray) -> float:
        return math.sqrt(field @ self.mass @ field)

    def _trial(self, totals: np.ndarray, objective: float, gradient: np.ndarray) -> Trial:
        # The objective is a difference, which rounding limits.
        norm = math.sqrt(2 * max(objective, 1e-14 * self._value))
        return Trial(totals, norm, gradient / (norm or 1))


class Worst(Judge):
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
            chosen = np.union1d(chosen, _worst_and_spread(beyond, errors))
        kept = _worst_and_spread(chosen, errors)
        self._chosen = np.union1d(chosen[slopes != 0], kept)
        return Trial(best.totals, float(errors.max()), slopes @ self._at_points[chosen])

    def size_of(self, field: np.ndarray) -> float:
        return float(np.abs(self._at_points @ field).max())


def _worst_and_spread(points: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The worst of the points. They lie together, so a spread of the others goes with them."""
    ordered = points[np.argsort(-errors[points], kind="stable")]
    return np.union1d(ordered[:_WORST_POINTS], ordered[:: len(points) // _WORST_POINTS + 1])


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
    starts, columns, values = matrix.getValuesCSR()
    found = scipy.sparse.csr_array((values, columns, starts), matrix.size)
    found.eliminate_zeros()
    return found
