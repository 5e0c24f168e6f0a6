"""Pickles name `jaxhlcp` alone, so that files can move. Those of format 1 named these modules."""

import sys
from types import ModuleType

_FORMAT_1 = (
    "_banded",
    "_handicap",
    "_methods",
    "_methods.adaptive",
    "_methods.feasible",
    "_methods.high_order",
    "_methods.short_step",
    "_monotone",
    "_programs",
    "_solution",
    "_solve",
)


def claim_names(package: ModuleType) -> None:
    """Make `package` the home of its public names, and let it answer for the modules above."""
    for name in package.__all__:
        getattr(package, name).__module__ = package.__name__
    for module in _FORMAT_1:
        sys.modules[f"{package.__name__}.{module}"] = package
