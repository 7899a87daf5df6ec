"""What we need of the Firedrake that is installed."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .errors import StackError, require_firedrake

F = TypeVar("F", bound=Callable[..., Any])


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


def entry_point(function: F) -> F:
    """For what users call: check the stack, and keep it off pyadjoint's tape, to which our results are constants."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        require_supported()
        from pyadjoint import stop_annotating

        with stop_annotating():
            return function(*arguments, **keywords)

    return cast(F, call)
