"""Packages that are installed on request."""

import importlib
from types import ModuleType

from casccd.errors import CasccdError


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CasccdError(
            f"This needs casccd's {extra!r} extra, and {module!r} cannot be imported ({error}). "
            f'Install it with `pip install ".[{extra}]"` in a checkout of casccd.'
        ) from None
