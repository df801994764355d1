"""The modules that a model file imports from beside it, kept apart from those of every other load.

Python keeps one module of each name for the whole process, and trusts bytecode whose source has the same size and
second. Either would hand a model the numbers of another model, or of an earlier edit.
"""

import contextlib
import functools
import pickle
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

_NEVER_HELPERS = {"casccd", "__main__", *sys.stdlib_module_names}
# sys.modules and sys.path belong to the whole process, so one model's code runs at a time.
_TURN = threading.RLock()
_RUNNING: list["HelperModules"] = []


class HelperModules:
    """The helper modules of one load of a model. They are in `sys.modules` only while the model's code runs.

    A helper is a module or a package in the model's folder, or in a folder that the model adds to `sys.path`. An
    installed library is never one, so a user's control.py cannot hide the package of that name.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = str(folder)
        self._added: list[str] = []  # The entries that the model has put on sys.path.
        self._outer: list[str] = []
        self._packages: set[str] = set()
        self._modules: dict[str, ModuleType] = {}
        self._hidden: dict[str, ModuleType] = {}
        self._sources: dict[str, bytes] = {}
        PathFinder.invalidate_caches()

    @property
    def edited(self) -> bool:
        """Whether a helper's file differs from what was run."""
        try:
            return any(Path(path).read_bytes() != source for path, source in list(self._sources.items()))
        except OSError:
            return True

    @contextlib.contextmanager
    def importable(self) -> Iterator[None]:
        """Put this load's helpers in the place of any modules of their names, and those back afterwards."""
        with _TURN, _alone(self), self._on_path(), self._finding():
            self._hidden = _taken_out(self._packages | self._shadowed())
            sys.modules.update(self._modules)
            known = set(self._modules)
            try:
                yield
            finally:
                self._modules = _taken_out(self._packages | {name.partition(".")[0] for name in self._hidden})
                sys.modules.update(self._hidden)
        for name in (self._modules.keys() - known) & self._hidden.keys():
            _warn_if_different(self._hidden[name], self._modules[name])

    def adopted(self, value: Any) -> Any:
        """The value as an instance of this load's class, if the caller made it from its own import of a helper.

        Otherwise a member of an Enum, for one, would not equal the model's member of that name.
        """
        if self._hidden and type(value) in (list, tuple):
            return type(value)(map(self.adopted, value))
        if type(value).__module__ not in self._hidden:
            return value
        with _TURN:
            data = cloudpickle.dumps(value)
        with self.importable():
            return pickle.loads(data)

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """Python's import hook: the spec of a helper, to be run from its source. None for any other module."""
        package = name.partition(".")[0]
        if _RUNNING[-1:] != [self] or (path is not None and package not in self._packages):
            return None
        spec = self._top_level(name) if path is None else PathFinder.find_spec(name, path)
        if spec is None:
            return None
        self._packages.add(package)
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _FromSource(name, spec.loader.path, self._sources)
        return spec

    def _top_level(self, name: str) -> ModuleSpec | None:
        if name in _NEVER_HELPERS:
            return None
        usual = PathFinder.find_spec(name)
        if usual is None or _is_installed(usual):
            return None
        own = PathFinder.find_spec(name, [*self._new_entries(), self._folder])
        if own is None or own.origin is not None:
            return own
        return usual if usual.origin is None else None  # A folder without __init__.py gives way to a module.

    def _shadowed(self) -> set[str]:
        """The names of this model's helpers under which something else has been imported."""
        names: set[str] = set()
        for folder in (*self._added, self._folder):
            with contextlib.suppress(OSError):
                names.update(entry.name.removesuffix(".py") for entry in Path(folder).iterdir())
        specs = {name: getattr(sys.modules[name], "__spec__", None) for name in names if name in sys.modules}
        return {name for name, spec in specs.items() if spec and not _is_installed(spec) and self._top_level(name)}

    def _new_entries(self) -> list[str]:
        """What `sys.path` has gained from the model. An entry that it repeats counts."""
        entries = list(sys.path)
        for entry in self._outer:
            with contextlib.suppress(ValueError):
                entries.remove(entry)
        return entries

    @contextlib.contextmanager
    def _on_path(self) -> Iterator[None]:
        before = sys.path
        self._outer = [*before, self._folder]
        sys.path = [*self._added, *self._outer]
        try:
            yield
        finally:
            self._added = self._new_entries()
            sys.path = before

    @contextlib.contextmanager
    def _finding(self) -> Iterator[None]:
        # New lists, since another thread may be going through the old one.
        sys.meta_path = [self, *sys.meta_path]
        try:
            yield
        finally:
            sys.meta_path = [finder for finder in sys.meta_path if finder is not self]


class _FromSource(SourceFileLoader):
    """Neither reads nor writes bytecode, and notes in `sources` what it ran."""

    def __init__(self, name: str, path: str, sources: dict[str, bytes]) -> None:
        super().__init__(name, path)
        self._sources = sources

    def get_code(self, fullname: str) -> CodeType:
        self._sources[self.path] = self.get_data(self.path)
        return compile(self._sources[self.path], self.path, "exec", dont_inherit=True)


@contextlib.contextmanager
def _alone(helpers: HelperModules) -> Iterator[None]:
    """Where one model loads another, the helpers of the outer one step aside meanwhile."""
    outer = _taken_out(_RUNNING[-1]._packages) if _RUNNING else {}
    _RUNNING.append(helpers)
    try:
        yield
    finally:
        _RUNNING.pop()
        sys.modules.update(outer)


def _taken_out(packages: set[str]) -> dict[str, ModuleType]:
    """Remove these packages from `sys.modules`. Compiled extensions stay, as they cannot be loaded twice."""
    if not packages:
        return {}
    members = {name: module for name, module in sys.modules.copy().items() if name.partition(".")[0] in packages}
    return {
        name: sys.modules.pop(name)
        for name, module in members.items()
        if not isinstance(getattr(module, "__loader__", None), ExtensionFileLoader)
    }


def _is_installed(spec: ModuleSpec) -> bool:
    places = spec.submodule_search_locations or [spec.origin or ""]
    return any(_holds_libraries(Path(place).parent) for place in places)


@functools.cache
def _holds_libraries(folder: Path) -> bool:
    return folder.name in ("site-packages", "dist-packages") or any(folder.glob("*.dist-info"))


def _warn_if_different(callers: ModuleType, models: ModuleType) -> None:
    """A caller that sets a constant in its own import of a helper may expect the model to see that."""
    if getattr(callers, "__file__", None) != getattr(models, "__file__", ""):
        return
    for name, value in vars(models).items():
        theirs = vars(callers).get(name)
        if isinstance(value, int | float) and isinstance(theirs, int | float) and repr(theirs) != repr(value):
            warnings.warn(
                f"{models.__name__}.{name} is {theirs!r} in your program but {value!r} in its file. "
                "The model uses the file. To vary a value, make it a knob of problem().",
                stacklevel=2,
            )
