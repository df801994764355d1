"""The bundled models. Each is a module with a function `problem()`."""

from pathlib import Path

# A wheel holds the models here. A checkout keeps them at its top, where users look for them.
_checkout = Path(__file__).resolve().parents[2]
if (_checkout / "pyproject.toml").is_file() and (_checkout / "models").is_dir():
    __path__.insert(0, str(_checkout / "models"))
