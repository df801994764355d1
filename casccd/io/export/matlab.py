"""A design as a MATLAB file."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.io import savemat

from casccd.io.export.identifiers import identifiers
from casccd.io.export.matrices import Affine, Designed
from casccd.io.results.fingerprint import fingerprint
from casccd.modeling.parameters import chosen_parts
from casccd.modeling.plants import LinearPlant, PiecewiseAffinePlant
from casccd.sets import Box


def mat_file(designed: Designed) -> bytes:
    """One struct for each part that this problem has."""
    problem, loop, plant = designed.problem, designed.loop, designed.problem.plant
    design = loop.design.unpack(designed.instance.design)
    content: dict[str, Any] = {"dt": loop.dt, "input_delay": np.array(problem.input_delay, dtype=float)}
    if design:
        content["design"] = dict(zip(identifiers(design), design.values(), strict=True))
    if parts := chosen_parts(loop.design, design):
        names = dict(zip(design, identifiers(design), strict=True))
        content["parts"] = {
            names[name]: dict(zip(identifiers(row), row.values(), strict=True)) for name, row in parts.items()
        }
    if loop.uncertain.known:
        content["known"] = _known(designed)
    if isinstance(plant, LinearPlant):
        content["plant"] = _struct(designed.plant(plant))
        content["sampled_plant"] = _struct(designed.sampled(designed.plant(plant)))
    elif isinstance(plant, PiecewiseAffinePlant):
        content["modes"] = _cell(
            [_struct(designed.sampled(designed.plant(mode))) | _region(designed, where) for where, mode in plant.modes]
        )
    if problem.controller and (controller := designed.controller()):
        content["controller"] = _struct(controller) | designed.clip()
    if loop.law.command is None:
        content["mpc"] = designed.quadratic_program() | {"inputs": _cell(plant.inputs), "states": _cell(plant.states)}
    if closed_loop := designed.closed_loop():
        content["closed_loop"] = _struct(closed_loop)
    stream = io.BytesIO()
    savemat(stream, content | {"fingerprint": fingerprint(problem)}, long_field_names=True, oned_as="column")
    return stream.getvalue()


def _struct(system: Affine) -> dict[str, Any]:
    """What ss(s.A, s.B, s.C, s.D, s.Ts) needs, with the offsets and the names."""
    names = {group: _cell(getattr(system, group)) for group in ("states", "inputs", "outputs")}
    return system.blocks | {"Ts": system.dt} | names


def _known(designed: Designed) -> dict[str, Any]:
    """Each known parameter's range, and the value at which this file has its matrices."""
    variables = designed.loop.uncertain
    values = variables.unpack(designed.instance.parameters)
    ranges = [{"value": values[each.name], "lower": each.lower, "upper": each.upper} for each in variables.known]
    return dict(zip(identifiers(each.name for each in variables.known), ranges, strict=True))


def _region(designed: Designed, region: Any) -> dict[str, Any]:
    """H x ≤ f."""
    if isinstance(region, Box):
        H = np.vstack([np.eye(region.dim), -np.eye(region.dim)])
        f = np.append(designed.numbers(region.upper), -designed.numbers(region.lower))
    else:
        H, f = region.H, designed.numbers(region.f).ravel()
    return {"H": H[f < np.inf], "f": f[f < np.inf]}


def _cell(items: Sequence[Any]) -> Any:
    cell = np.empty((len(items), 1), dtype=object)
    cell[:, 0] = items
    return cell
