"""Importing this module loads the system libraries that OpenCASCADE's wheel needs.

The wheel looks for them only in the system's folders. Python also looks in its conda environment,
which on a bare system is the one place that has them.
"""

import ctypes
from contextlib import suppress

for _name in ("libX11.so.6", "libGL.so.1", "libexpat.so.1"):
    with suppress(OSError):  # The wheel's own import then names what is missing.
        ctypes.CDLL(_name)
