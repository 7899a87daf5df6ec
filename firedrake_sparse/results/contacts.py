"""Each contact's row in the balance, and its line in what `check` prints."""

from collections.abc import Iterator

import firedrake as fd

from ..common.parallel import dot, total
from ..discretisation.banks import Banks
from ..discretisation.cut_cells import mean_product
from ..inputs.units import KELVIN, with_unit
from ..model.model import Model
from ..storage.summary import Flow
from .boundaries import stretch_of
from .conditions import quantity_in_words
from .extremes import range_of


def contact_flows(model: Model, state: fd.Function) -> Iterator[Flow]:
    """What leaves one region enters the other, so no contact has an inflow. It is collective."""
    comm = model.spaces.comm
    units = model.problem.units
    # A difference of one degree Celsius is one kelvin.
    of_jump = units.of_state if units.kelvin_offset is None else KELVIN
    for contact in model.state.contacts:
        banks = contact.banks
        patch = banks.patch
        first, second = model.problem.contacts[banks.name].between
        sizes = patch.sizes * banks.is_first
        size = total(comm, sizes)
        values = patch.at_corners(state)
        jumps = values.T - banks.at_twin_corners(values.T)
        crossing = dot(comm, sizes, mean_product(contact.linear.at_corners.T, jumps.T))
        jump = dot(comm, sizes, jumps.mean(axis=1)) / size
        lowest, highest = range_of(comm, values)
        passed = with_unit(f"{crossing:.5g}", units.of_total(model.spaces.dim))
        fall = with_unit(f"{jump:.5g}", of_jump)
        yield Flow(
            name=banks.name,
            kind="contact",
            condition=f"passes {passed} from {first} to {second}, at a mean jump of {fall}",
            size=size,
            geometry_size=_true_size(banks),
            inflow=0.0,
            lowest=lowest,
            highest=highest,
            crossing=crossing,
            jump=jump,
        )


def contact_lines(model: Model) -> Iterator[str]:
    """A line for each contact, as it was understood. It is collective."""
    units = model.problem.units
    for contact in model.state.contacts:
        banks = contact.banks
        given = model.problem.contacts[banks.name]
        first, second = given.between
        label = units.of_transfer(is_distributed=False)
        conductance = quantity_in_words(given.conductance, model.problem.scope, label)
        size = with_unit(f"{_true_size(banks):.6g}", units.of_size(banks.patch.dim))
        yield (
            f"  {banks.name}: between {first} and {second}, on a face of size {size}, "
            f"with the conductance {conductance}"
        )


def _true_size(banks: Banks) -> float:
    stretch = stretch_of(banks.spaces, banks.side.facets)
    return dot(banks.spaces.comm, banks.patch.sizes * banks.is_first, stretch)
