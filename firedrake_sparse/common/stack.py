"""What we need of the Firedrake that is installed."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .errors import StackError, require_firedrake

P = ParamSpec("P")
Result = TypeVar("Result")


@functools.cache
def require_supported() -> None:
    """This loads Firedrake."""
    require_firedrake()
    from firedrake.petsc import PETSc

    if PETSc.ScalarType.__name__ != "float64":
        raise StackError(
            f"this Firedrake computes in {PETSc.ScalarType.__name__}. firedrake-sparse needs its default build, "
            "with real numbers in double precision."
        )


def entry_point(function: Callable[P, Result]) -> Callable[P, Result]:
    """For what users call: check the stack, and keep it off pyadjoint's tape, to which our results are constants."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> Result:
        require_supported()
        from pyadjoint import stop_annotating

        with stop_annotating():
            return function(*arguments, **keywords)

    return call
