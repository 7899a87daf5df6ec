"""What we need of the Firedrake that is installed."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .errors import StackError, firedrake_version, release_of, require_firedrake
from .warning import warn

P = ParamSpec("P")
Result = TypeVar("Result")

# The release that scripts/stack/constraints.txt pins, and that `meshes.internals` is written for.
TESTED_FIREDRAKE = "2026.10"


@functools.cache
def require_supported() -> None:
    """Load Firedrake, refuse one that cannot be used, and warn of an untested one.

    This is done once in a process.
    """
    require_firedrake()
    from firedrake.petsc import PETSc

    if PETSc.ScalarType.__name__ != "float64":
        raise StackError(
            f"this Firedrake computes in {PETSc.ScalarType.__name__}. "
            "firedrake-sparse needs its default build, with real numbers in double precision."
        )
    if PETSc.COMM_WORLD.rank == 0:
        warn_if_untested()


def warn_if_untested() -> None:
    """Warn of any other release of Firedrake, since the private API that we use changes."""
    version = firedrake_version()
    if version is None or release_of(version) != release_of(TESTED_FIREDRAKE):
        warn(
            "stack",
            f"firedrake-sparse is tested with Firedrake {TESTED_FIREDRAKE}, and this is "
            f"{version or 'of an unknown version'}. "
            "Run scripts/test on it before you rely on the results.",
        )


def entry_point(function: Callable[P, Result]) -> Callable[P, Result]:
    """Wrap a function that users call, so that it checks the stack first.

    The call also stays off pyadjoint's tape, to which our results are constants.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> Result:
        require_supported()
        from pyadjoint import stop_annotating

        with stop_annotating():
            return function(*arguments, **keywords)

    return call
