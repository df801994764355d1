"""Writes that leave either the old file or the new one, whole."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from casccd.errors import CasccdError
from casccd.reading.paths import PathLike, as_path


def write_atomic(path: PathLike, content: str | bytes) -> Path:
    """Write bytes, or text as UTF-8, to `path`. Its folder is made if need be."""
    return write_together({as_path(path): content})[0]


def write_together(files: dict[Path, str | bytes]) -> list[Path]:
    """Write several files. None replaces an earlier one until all are on the disk."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            with _writing(path):
                target = path.resolve()  # A link keeps pointing at the file that it named.
                if target.exists() and not target.is_file():
                    raise CasccdError(f"Cannot write {path}: it exists and is not a regular file.")
                target.parent.mkdir(parents=True, exist_ok=True)
                drafts[path] = target.with_name(f".casccd-{secrets.token_hex(6)}.tmp")
                with drafts[path].open("xb") as stream:
                    stream.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
                    stream.flush()
                    os.fsync(stream.fileno())
                with contextlib.suppress(OSError):
                    shutil.copymode(target, drafts[path])
        for path, draft in drafts.items():
            with _writing(path):
                draft.replace(path.resolve())
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
    return list(files)


def write_new(path: Path, content: bytes) -> Path:
    """Write a file whose name is free. Making an empty one first claims the name, even against another process."""
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise CasccdError(f"{path} exists already, and is left as it is. Choose another name.") from None
    try:
        return write_atomic(path, content)
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def prepare_folder(folder: PathLike, *names: str) -> Path:
    """Make a folder for results, and prove before any long work that it can take files, those in `names` too."""
    path = as_path(folder)
    with _writing(path):
        blocker = next((part for part in (path, *path.parents) if part.exists() and not part.is_dir()), None)
        if blocker is not None:
            raise CasccdError(f"Cannot use {path} as a folder for results: {blocker} is a file.")
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
            probe.write(b"\0")
            os.fsync(probe.fileno())
        for name in names:
            if (path / name).exists() and not (path / name).is_file():
                raise CasccdError(f"Cannot write {path / name}: it exists and is not a regular file.")
    return path


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # A loop of links is a RuntimeError before Python 3.13.
        raise CasccdError(f"Cannot write {path}: {getattr(error, 'strerror', None) or error}.") from None
