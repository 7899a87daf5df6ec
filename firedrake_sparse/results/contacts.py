"""Each contact's row in the balance, and its line in what `check` prints."""

from collections.abc import Iterator

import firedrake as fd

from ..common.parallel import dot, total
from ..discretisation.banks import Banks
from ..discretisation.cut_cells import mean_product
from ..model.model import Model
from ..storage.summary import Flow
from .boundaries import stretch_of
from .conditions import datum_in_words
from .extremes import range_of


def contact_flows(model: Model, state: fd.Function) -> Iterator[Flow]:
    """What leaves one region enters the other, so no contact has an inflow. It is collective."""
    comm = model.spaces.comm
    for contact in model.state.contacts:
        banks = contact.banks
        patch = banks.patch
        first, second = model.problem.contacts[banks.name].between
        sizes = patch.sizes * banks.is_first
        size = total(comm, sizes)
        values = patch.at_corners(state)
        jumps = values.T - banks.at_twin_corners(values.T)
        crossing = dot(comm, sizes, mean_product(contact.at_corners.T, jumps.T))
        jump = dot(comm, sizes, jumps.mean(axis=1)) / size
        lowest, highest = range_of(comm, values)
        yield Flow(
            name=banks.name,
            kind="contact",
            condition=f"passes {crossing:.5g} from {first} to {second}, at a mean jump of {jump:.5g}",
            size=size,
            geometry_size=_true_size(banks),
            inflow=0.0,
            lowest=lowest,
            highest=highest,
            crossing=crossing,
            jump=jump,
        )


def contact_lines(model: Model) -> Iterator[str]:
    """The section that says how the contacts were understood. It is collective."""
    if model.state.contacts:
        yield "\nContacts:"
    for contact in model.state.contacts:
        banks = contact.banks
        given = model.problem.contacts[banks.name]
        first, second = given.between
        conductance = datum_in_words(given.conductance, model.problem.scope)
        yield (
            f"  {banks.name}: between {first} and {second}, on a face of size "
            f"{_true_size(banks):.6g}, passes {conductance} per unit of the jump"
        )


def _true_size(banks: Banks) -> float:
    stretch = stretch_of(banks.spaces, banks.side.facets)
    return dot(banks.spaces.comm, banks.patch.sizes * banks.is_first, stretch)
