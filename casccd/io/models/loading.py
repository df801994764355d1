"""Finds a model by name or by path, and runs it."""

import contextlib
import functools
import hashlib
import importlib
import io
import pkgutil
import sys
import tokenize
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import casccd.models
from casccd.errors import CasccdError, ModelError, suggestion
from casccd.io.atomic import PathLike, as_path, write_new
from casccd.io.models.helper_modules import HelperModules
from casccd.io.models.knobs import Knobs
from casccd.io.models.tracebacks import run_model_code
from casccd.reading.text import decode, read_bytes

if TYPE_CHECKING:
    from casccd.problem import Problem


@dataclass(frozen=True)
class Model:
    """A model that pickles. A user's file travels as its `source`, so a worker needs no copy of it.

    A bundled model has a `name` alone. `load` tells one reading of a file from the next: each is run afresh, once in
    each process, with helper modules of its own.
    """

    name: str
    path: str = ""
    source: str = field(default="", repr=False)
    load: str = field(default="", repr=False)

    @property
    def module(self) -> ModuleType:
        return _current(self).module if self.path else importlib.import_module(f"casccd.models.{self.name}")

    @property
    def knobs(self) -> Knobs:
        function = getattr(self.module, "problem", None)
        if not callable(function):
            raise ModelError(f"{self.path} has no function problem(). `casccd new FILE` writes a model to start from.")
        return Knobs(function, self.name)

    def problem(self, /, **knobs: Any) -> "Problem":
        from casccd.problem import Problem

        self.knobs.require_complete(knobs)
        problem = self._call("problem", (), knobs)
        if not isinstance(problem, Problem):
            hint = " Is its `return` missing?" if problem is None else ""
            raise ModelError(
                f"In {self.path or self.name}, problem() must return a Problem, not a {type(problem).__name__}.{hint}"
            )
        return problem

    def optional(self, function: str, /, *arguments: Any, **knobs: Any) -> Any:
        """What the module's `function` returns for `arguments` and the knobs that it takes. None if it has none."""
        found = getattr(self.module, function, None)
        if not callable(found):
            return None
        takes = Knobs(found, self.name).takes
        return self._call(function, arguments, {name: value for name, value in knobs.items() if takes(name)})

    def _call(self, name: str, arguments: tuple[Any, ...], knobs: dict[str, Any]) -> Any:
        if self.path:
            module, helpers = _current(self)
            knobs = {knob: helpers.adopted(value) for knob, value in knobs.items()}
            with helpers.importable():
                return run_model_code(lambda: getattr(module, name)(*arguments, **knobs), self.path, self.source)
        try:
            return getattr(self.module, name)(*arguments, **knobs)
        except CasccdError:
            raise
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ModelError(f"{self.name} fails with these knobs. {type(error).__name__}: {error}") from error


def bundled_models() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(casccd.models.__path__) if module.name[0] != "_")


def find_model(model: "PathLike | Model") -> Model:
    """The bundled model of this name, or else the model in this file."""
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in bundled_models():
        return Model(model)
    path = as_path(model)
    if not path.suffix and len(path.parts) <= 1:
        with contextlib.suppress(OSError):
            if not path.is_file():
                names = [*bundled_models(), *sorted(file.name for file in Path().glob("*.py"))]
                raise ModelError(f"{str(model)!r} is neither a bundled model nor a file. {suggestion(model, names)}")
    data = read_bytes(path)
    source = decode(data, path, _declared_encoding(data))
    return Model(path.stem, str(path.absolute()), source, load=uuid.uuid4().hex)


def load_model(model: PathLike, /, **knobs: Any) -> "Problem":
    """The problem of a bundled model, or of a model file, with these knobs.

    A model file is Python, and runs with your rights. It may import the modules beside it, which each load reads anew.
    """
    return find_model(model).problem(**knobs)


def write_template(path: PathLike) -> Path:
    """Write the model that `casccd new` starts from, under a name that is free."""
    file = as_path(path)
    if not file.suffix and file.name not in ("", ".."):
        file = file.with_suffix(".py")
    return write_new(file, Path(__file__).with_name("template.py").read_bytes())


def _declared_encoding(data: bytes) -> str | None:
    """The encoding in a `# coding:` line, unless it is Python's default."""
    try:
        encoding = tokenize.detect_encoding(io.BytesIO(data).readline)[0]
    except SyntaxError:
        return None
    return None if encoding == "utf-8" else encoding


class _Loaded(NamedTuple):
    module: ModuleType
    helpers: HelperModules


def _current(model: Model) -> _Loaded:
    """The model as it was run, or run again if one of its helpers has been edited since."""
    if _executed(model).helpers.edited:
        _executed.cache_clear()
    return _executed(model)


@functools.lru_cache(maxsize=16)
def _executed(model: Model) -> _Loaded:
    digest = hashlib.sha256(f"{model.path}\n{model.source}".encode(errors="replace")).hexdigest()
    module = ModuleType(f"_casccd_model_{digest[:16]}")
    module.__file__ = model.path
    helpers = HelperModules(Path(model.path).parent)

    def execute() -> None:
        exec(compile(model.source, model.path, "exec", dont_inherit=True), vars(module))

    with helpers.importable():
        sys.modules[module.__name__] = module  # Dataclasses and type hints look their module up there.
        run_model_code(execute, model.path, model.source)
    return _Loaded(module, helpers)
