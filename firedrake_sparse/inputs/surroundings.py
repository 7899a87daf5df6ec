"""The level of the state around a body, as far as a problem's plain numbers tell it."""

from contextlib import suppress
from statistics import fmean

from ..common.errors import InputError
from .boundary import exchanges_of
from .problem import Problem
from .values import constant_value


def surrounding_level(problem: Problem) -> float | None:
    """Return the mean of the states towards which its losses draw the body, or None."""

    def number(datum: object) -> float | None:
        with suppress(InputError):
            return constant_value(datum, "", problem.scope)
        return None

    levels = []
    gains_and_losses = [(problem.source, problem.reaction)]
    for side in problem.boundary.values():
        levels += [number(exchange.ambient) for exchange in exchanges_of(side).values()]
        gains_and_losses.append((side.neumann, side.robin))
    for gain, loss in gains_and_losses:
        gained = number(gain)
        lost = number(loss)
        if gained and lost:
            levels.append(gained / lost)
    known = [level for level in levels if level is not None]
    return fmean(known) if known else None
