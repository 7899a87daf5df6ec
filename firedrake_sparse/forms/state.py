"""The state equation's terms. Each applies where `Problem` or `Boundary` has its name as a key."""

from collections.abc import Callable

import ufl
from ufl.core.expr import Expr

from .terms import FluxAndSink, Jet, Law, Term

TERMS: dict[str, Term] = {}


def term(*, symmetric: bool = False) -> Callable[[Law], Law]:
    """Add the decorated law to `TERMS`, under its own name."""

    def add(law: Law) -> Law:
        TERMS[law.__name__] = Term(law.__name__, law, symmetric)
        return law

    return add


@term(symmetric=True)
def diffusion(kappa: Expr, y: Jet) -> FluxAndSink:
    """Weakly (κ ∇y, ∇v), and strongly −div(κ ∇y). κ is a number or a matrix."""
    return FluxAndSink(flux=kappa * y.gradient)


@term()
def velocity(b: Expr, y: Jet) -> FluxAndSink:
    """Weakly (b · ∇y, v), and strongly b · ∇y.

    Its transpose is the flux b p, which the adjoint's condition on a side includes.
    """
    return FluxAndSink(sink=ufl.dot(b, y.gradient))


@term(symmetric=True)
def reaction(c: Expr, y: Jet) -> FluxAndSink:
    """Weakly (c y, v), and strongly c y."""
    return FluxAndSink(sink=c * y.value)


@term(symmetric=True)
def robin(r: Expr, y: Jet) -> FluxAndSink:
    """On a side: weakly ⟨r y, v⟩, and strongly r y beside the flux through it."""
    return FluxAndSink(sink=r * y.value)
