"""What we need of the Firedrake that is installed."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .errors import StackError, firedrake_version, release_of, require_firedrake
from .warning import warn

P = ParamSpec("P")
Result = TypeVar("Result")

# The release that scripts/stack/constraints.txt pins, and that `meshes.internals` has been read against.
TESTED_FIREDRAKE = "2026.10"


@functools.cache
def require_supported() -> None:
    """Refuse a Firedrake that cannot be used, and warn of an untested one, once in a process. This loads it."""
    require_firedrake()
    from firedrake.petsc import PETSc

    if PETSc.ScalarType.__name__ != "float64":
        raise StackError(
            f"this Firedrake computes in {PETSc.ScalarType.__name__}. firedrake-sparse needs its default build, "
            "with real numbers in double precision."
        )
    warn_if_untested()


def warn_if_untested() -> None:
    """Firedrake's private API, of which we use a part, changes between releases."""
    version = firedrake_version()
    if version is None or release_of(version) != release_of(TESTED_FIREDRAKE):
        warn(
            "stack",
            f"firedrake-sparse is tested with Firedrake {TESTED_FIREDRAKE}, and this is "
            f"{version or 'of an unknown version'}. Run scripts/test on it before you rely on the results.",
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
