"""Adaptive finite elements for sparse PDE-constrained optimal control."""

from typing import Any

import lazy_loader

from .common.errors import require_firedrake

__version__ = "0.3.0"

# __init__.pyi lists the public names. Each is imported on first use, because Firedrake takes
# seconds to load.
_import, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    """Import a public name. If that fails for want of Firedrake, say so."""
    try:
        return _import(name)
    except (ImportError, AttributeError):
        if name in __all__:
            require_firedrake()
        raise
