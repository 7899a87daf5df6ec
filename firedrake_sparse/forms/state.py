"""The terms of the state equation. Each applies where `Problem` or `Boundary` gives the key that has its name."""

from collections.abc import Callable

import ufl
from ufl.core.expr import Expr

from .terms import Balance, Jet, Law, Term

TERMS: dict[str, Term] = {}


def term(*, symmetric: bool = False) -> Callable[[Law], Law]:
    def add(law: Law) -> Law:
        TERMS[law.__name__] = Term(law.__name__, law, symmetric)
        return law

    return add


@term(symmetric=True)
def diffusion(kappa: Expr, y: Jet) -> Balance:
    """Weakly (κ ∇y, ∇v), and strongly −div(κ ∇y). κ is a number or a matrix."""
    return Balance(flux=kappa * y.gradient)


@term()
def velocity(b: Expr, y: Jet) -> Balance:
    """Weakly (b · ∇y, v), and strongly b · ∇y. Its transpose is the flux b p, which a side's condition includes."""
    return Balance(sink=ufl.dot(b, y.gradient))


@term(symmetric=True)
def reaction(c: Expr, y: Jet) -> Balance:
    """Weakly (c y, v), and strongly c y."""
    return Balance(sink=c * y.value)


@term(symmetric=True)
def robin(r: Expr, y: Jet) -> Balance:
    """On a side: weakly ⟨r y, v⟩, and strongly r y beside the flux through it."""
    return Balance(sink=r * y.value)
