"""Run one of this package's modules as a process of its own."""

import os
import subprocess
import sys
from typing import Any


def python_module(name: str, *arguments: object) -> dict[str, Any]:
    """Keywords for `subprocess`. The child imports what this process does, from whichever directory it runs in."""
    return {
        "args": [sys.executable, "-P", "-m", name, *map(str, arguments)],
        "env": os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        "stdin": subprocess.DEVNULL,
    }
