"""The path of a file, as a user gives it."""

import os
from pathlib import Path
from typing import TypeAlias

from casccd.errors import CasccdError

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: object) -> Path:
    """The path, with a leading ~ expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise CasccdError(f"Expected the path of a file or a folder, not {path!r}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises on an unknown user)
