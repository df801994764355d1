"""`export`: a design for other tools."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from casccd.errors import CasccdError
from casccd.io.atomic import PathLike, as_path, prepare_folder, write_together
from casccd.io.export.c_code import c_files
from casccd.io.export.identifiers import identifier
from casccd.io.export.matlab import mat_file
from casccd.io.export.matrices import Designed
from casccd.problem import Problem

# Files that a user may expect this to write, which must not become folders of that name.
_OTHER_FORMATS = (".m", ".h", ".cpp", ".py", ".json", ".csv", ".npz", ".slx", ".txt")


def export(
    problem: Problem, design: Mapping[str, Any] | None, path: PathLike, *, parameters: Mapping[str, float] | None = None
) -> list[Path]:
    """Write a design as a MATLAB file, its controller as C, or both. It does not verify the design.

    Parameters
    ----------
    path
        NAME.mat; or NAME.c, which gets NAME.h beside it and the function NAME_step; or a folder, which gets
        design.mat, controller.c and controller.h. For an MPC, both hold the data of its QP.
    parameters
        The uncertain and known parameters at which the MATLAB file has its matrices. By default the middle of each
        range. The C takes known parameters as an argument.

    Returns
    -------
    list of Path
        The files written.
    """
    designed, target = Designed(problem, design, parameters), as_path(path)
    suffix = target.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise CasccdError(f"Cannot export to {target}. Give a .mat file, a .c file, or a folder for both.")
    if suffix == ".mat":
        return write_together({target: mat_file(designed)})
    if suffix == ".c":
        return write_together(_controller(designed, target))
    files = _controller(designed, target / "controller.c") if problem.controller else {}
    files = {target / "design.mat": mat_file(designed), **files}
    prepare_folder(target)
    return write_together(files)


def _controller(designed: Designed, path: Path) -> dict[Path, str | bytes]:
    name = "_".join(filter(None, identifier(path.stem).split("_")))  # CasADi refuses two underscores in a row.
    source, header = c_files(designed, name)
    return {path: source, path.with_name(f"{name}.h"): header}
