"""A signal's request to stop.

It is for steps that take long and leave nothing worth keeping, such as the first meshing.
"""

from .errors import StoppedError

# How often such a step looks for the request, and renews what it shows of its progress.
POLL_SECONDS = 0.2

_cause: str | None = None


def set_stop_cause(cause: str | None) -> None:
    """Request a stop, from any thread. `cause` is a signal's name, or None to withdraw it."""
    global _cause
    _cause = cause


def stop_cause() -> str | None:
    return _cause


def stopped_while_meshing(cause: str) -> StoppedError:
    return StoppedError(
        f"stopped while meshing the domain: {cause}. To go on, run the same command again."
    )


def raise_if_stopping() -> None:
    if _cause is not None:
        raise stopped_while_meshing(_cause)
