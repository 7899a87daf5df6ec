"""A contact's term ⟨h [z], [v]⟩, where [z] is the jump of z across it."""

from dataclasses import dataclass

from ufl import Argument, Coefficient, Form
from ufl.core.expr import Expr

from ..discretisation.banks import Banks
from ..discretisation.conductance import LinearConductance
from ..discretisation.measures import Side


@dataclass(frozen=True, eq=False)
class ContactTerm:
    """On each bank, flux · n + h (z − z on the other bank) = 0. It is its own transpose.

    `conductance` is h as it was given, and `linear` is what is solved with. A form holds the jump
    that a field has when the form is made.
    """

    banks: Banks
    conductance: Expr
    linear: LinearConductance

    @property
    def side(self) -> Side:
        return self.banks.side

    def outflow(self, z: Coefficient) -> Expr:
        """What leaves through each bank."""
        return self.conductance * self.banks.jump(z)

    def form(self, z: Expr, v: Expr) -> Form:
        """The term for a field z. For a trial function it is empty, and `linear` has its matrix."""
        if isinstance(z, Argument):
            return Form([])
        return self.side.integral(self.linear.field * self.banks.jump(z) * v)

    def energy(self, exact: Expr, z: Coefficient) -> Form:
        """⟨h [e], [e]⟩ for the error e of z. The exact jump is taken as linear on each facet."""
        banks = self.banks
        own = banks.projection(exact)
        error = banks.linear_field(own - banks.at_twin_corners(own)) - banks.jump(z)
        return self.side.integral(self.conductance * error**2 / 2)
