"""What a result was computed with."""

import platform
from importlib import metadata

from demfit import __version__

_PACKAGES = ("stim", "pymatching", "sinter", "numpy", "scipy", "numba")


def versions() -> dict[str, str]:
    """What a result was computed with.

    Returns:
        The versions of demfit, Python and the packages that results depend on, by name.
    """
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {"demfit": __version__, "python": platform.python_version(), **packages}
