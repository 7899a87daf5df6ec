"""Which time steps, and which of the control's periods, are halved."""

import numpy as np

from ..discretisation.steps import Steps
from ..estimators.step_errors import StateErrors
from ..features.in_time import SHORTEST_STEP

# Refinement ends at so many steps.
_MOST_STEPS = 600
# A step is halved at most so often at once.
_MOST_HALVINGS = 2
# A period is halved if its square has this share of the largest.
_OF_LARGEST = 0.1


def with_shorter_steps(steps: Steps, errors: StateErrors, aim: float) -> Steps:
    """Halve each step until its part in the error should be as small as the `aim` asks."""
    if errors.largest <= aim or not errors.changes.any():
        return steps
    excess = errors.largest / aim * errors.changes / errors.changes.max()
    # Each halving leaves a quarter.
    halvings = np.ceil(np.log2(excess.clip(1)) / 2).clip(0, _MOST_HALVINGS)
    halvings *= steps.lengths > 2**_MOST_HALVINGS * SHORTEST_STEP * steps.end
    worst_first = np.argsort(-errors.changes, kind="stable")
    added = np.cumsum(2 ** halvings[worst_first] - 1)
    halvings[worst_first[len(steps) + added > _MOST_STEPS]] = 0
    return steps.halved(halvings)


def with_shorter_periods(steps: Steps, squares: np.ndarray, aim: float, most: int) -> Steps:
    """If their sum exceeds the `aim`, halve the periods whose `squares` lead, up to `most`."""
    if squares.sum() <= aim:
        return steps
    room = max(min(most - len(squares), _MOST_STEPS - len(steps)), 0)
    # Rounding must not choose between equals.
    shares = (squares / squares.max()).round(6)
    leading = np.argsort(-shares, kind="stable")[:room]
    are_marked = np.zeros(len(squares), bool)
    are_marked[leading] = shares[leading] >= _OF_LARGEST
    are_marked &= steps.period_lengths > 2 * SHORTEST_STEP * steps.end
    return steps.with_halved_periods(are_marked)
