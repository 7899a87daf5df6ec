"""Whether a state keeps its limits, by how much, and where it comes nearest to failing."""

from collections.abc import Sequence

import firedrake as fd

from ..common.parallel import anywhere
from ..geometry.arrays import format_point
from ..inputs.units import with_unit
from ..model.limits import SIGNS
from ..model.model import Model
from ..storage.summary import Margin
from .extremes import extremes_among, range_of


def margins_of(model: Model, state: fd.Function) -> list[Margin]:
    """An entry for each limit. It is collective."""
    comm = model.spaces.comm
    limits = model.limits
    bounds = limits.bounds
    values = state.dat.data_ro
    points = model.spaces.mesh.coordinates.dat.data_ro[bounds.nodes]
    excess = limits.excess(values)
    fails = excess > limits.tolerances(values)
    found = []
    for index, name in enumerate(limits.names):
        own = bounds.owners == index
        worst = {}
        for side, sign in SIGNS.items():
            of_side = own & (bounds.signs == sign)
            if anywhere(comm, of_side):
                worst[side] = extremes_among(comm, excess[of_side], points[of_side])["highest"]
        side = max(worst, key=lambda each: worst[each]["value"])
        lowest, highest = range_of(comm, values[bounds.nodes[own]])
        margin = Margin(
            name=name,
            lowest=lowest,
            highest=highest,
            met=not anywhere(comm, fails & own),
            margin=0.0 - worst[side]["value"],
            side=side,
            at=worst[side]["at"],
        )
        found.append(margin)
    return found


def margin_in_words(model: Model, margin: Margin) -> str:
    """Such as "0.3 K above its upper bound at (1, 2) m"."""
    units = model.problem.units
    distance = with_unit(f"{abs(margin['margin']):.3g}", units.of_state)
    is_above = (margin["side"] == "upper") == (margin["margin"] < 0)
    place = with_unit(format_point(margin["at"], model.spaces.extent), units.of_length)
    words = f"{distance} {'above' if is_above else 'below'} its {margin['side']} bound at {place}"
    if "time" in margin:
        return f"{words} at t = {with_unit(format(margin['time'], '.4g'), units.of_time)}"
    return f"{words} in the case {margin['case']}" if "case" in margin else words


def unmet_in_words(model: Model, margins: Sequence[Margin]) -> str:
    """A clause for each limit that is not met. It is empty if all are."""
    name = model.problem.units.state_name
    clauses = [
        f"the {name} under limits.{margin['name']} is {margin_in_words(model, margin)}"
        for margin in margins
        if not margin["met"]
    ]
    return ", and ".join(clauses)
