"""Every limit, and the return to R(0), as one table of faces H s ≤ bound over the loop's signals s."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, Matrix, as_vector, is_symbolic, simplest, symbolic
from casccd.errors import ModelError, count, listing, suggestion
from casccd.modeling.plants import Plant
from casccd.sets import Box, ConvexSet, Polytope, Zonotope
from casccd.sets.facets import facet_normals, within_facet_budget

# A face whose formula has more characters than this is named by its number.
_LONGEST_NAME = 48


@dataclass(frozen=True, eq=False)
class Faces:
    """One row per face. A lower limit is stored negated, so that every face is an upper bound.

    `returning` marks the faces of R(0), which bind at the last step alone. `on_state` marks faces that involve the
    plant's state only, `on_output` those on an output, and `on_rate` those that need the previous input. Those
    that are `on_known` also take away a reference that holds a known parameter.

    A limit binds from its entry of `onsets` on, in samples, which is a fraction only if it holds between samples. A
    face is named by its subject, such as 'angle', and then by when it binds, such as ' from 0.3 s'.
    """

    subjects: tuple[str, ...]
    whens: tuple[str, ...]
    sides: tuple[str, ...]
    units: tuple[str, ...]
    H: Array
    bounds: Matrix
    returning: Mask
    on_state: Mask
    on_output: Mask
    on_rate: Mask
    on_known: Mask
    onsets: Array

    def __len__(self) -> int:
        return len(self.subjects)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(subject + when for subject, when in zip(self.subjects, self.whens, strict=True))

    @property
    def first_steps(self) -> Indices:
        """The step in which each face begins to bind. A proof covers the whole of that step."""
        return np.floor(self.onsets).astype(np.intp)

    def begun(self, instants: int, parts: int = 1) -> Mask:
        """Which faces bind by each of the first `instants`, where a step has `parts` of them."""
        return np.arange(instants)[:, None] / parts >= self.onsets

    def binding(self, steps: int, *, onward: bool) -> Mask:
        """Which limit binds at which of steps 0 … `steps`, as a (steps + 1) × faces table.

        Inputs act at steps 0 … steps − 1, and rates from step 1. If the run goes `onward`, the rate at the last step
        counts too: it joins this run to the next.
        """
        table = ~self.returning & (np.arange(steps + 1)[:, None] >= self.first_steps)
        table[steps] &= self.on_state | (self.on_rate & onward)
        table[0] &= ~self.on_rate
        return table


class Face(NamedTuple):
    """One limit on the loop's signals s: `weights`·s[columns] ≤ `bound`, from the sample `onset` on."""

    name: str
    side: str
    columns: Sequence[int]
    weights: Array
    bound: Any
    onset: float = 0.0
    when: str = ""


def limit_faces(
    given: Any, what: str, default: Sequence[str], columns: Mapping[str, int], names: Sequence[str]
) -> list[Face]:
    """The faces of a Box or Polytope over the signals `default`, or of a dict of limits on any key of `columns`.

    `columns` maps the user's names to positions in the signal vector, whose own names are `names`.
    """
    if given is None:
        return []
    if isinstance(given, Mapping):
        for name in given:
            if name not in columns:
                raise ModelError(
                    f"{what} limits {name!r}, which is not one of its signals. {suggestion(name, columns)}"
                )
        faces: list[Face] = []
        for name, limits in given.items():
            faces += _box(_interval(limits, what, name), [columns[name]], names)
        return faces
    if not isinstance(given, Box | Polytope):
        raise ModelError(f"{what} must be a Box, a Polytope or a dict of limits by name, not a {type(given).__name__}.")
    if given.dim != len(default):
        raise ModelError(
            f"{what} has {count(given.dim, 'coordinate')} but must have {len(default)} ({listing(default)})."
        )
    where = [columns[name] for name in default]
    if isinstance(given, Box):
        return list(_box(given, where, names))
    return list(_rows(given.H, given.f, where=where, names=names, what=what))


def return_faces(region: ConvexSet, typical: ConvexSet, names: Sequence[str]) -> list[Face]:
    """Faces whose polytope is R(0), or lies inside it where a zonotope has too many facets.

    `typical` is the region at one design. It gives the directions of generators whose lengths are variables.
    """
    where = list(range(region.dim))
    if isinstance(region, Box):
        return list(_box(region, where, names))
    if isinstance(region, Polytope):
        H, f = region.H, region.f
    else:
        assert isinstance(region, Zonotope) and isinstance(typical, Zonotope)
        H, f = _inner_polytope(region, typical)
    return list(_rows(H, f, where=where, names=names, what="operating_region"))


def _inner_polytope(region: Zonotope, typical: Zonotope) -> tuple[Array, Matrix]:
    """(H, f) with f = H c + ‖H G‖₁, where G holds as many of the generators as the budget of facets allows."""
    kept = within_facet_budget(typical.generators)
    normals = facet_normals(typical.generators[:, kept])
    H = np.vstack([normals, -normals])
    if not region._is_symbolic:
        return H, H @ region.center + np.abs(H @ region.generators[:, kept]).sum(axis=1)
    width = ca.sum2(ca.fabs(symbolic(H) @ symbolic(region.generators)[:, kept.tolist()])) if kept.size else 0
    return H, simplest(symbolic(H) @ symbolic(region.center) + width, vector=True)


def tabulate(limits: Sequence[Face], returns: Sequence[Face], units: Sequence[str], plant: Plant) -> Faces:
    """The limits and then the faces of R(0), as rows over the plant's states, inputs and outputs, and any rates."""
    first_input = len(plant.states)
    first_output = first_input + len(plant.inputs)
    first_rate = first_output + len(plant.outputs)
    faces = [*limits, *returns]
    H = np.zeros((len(faces), len(units)))
    for row, face in zip(H, faces, strict=True):
        row[face.columns] = face.weights
    symbols = any(is_symbolic(face.bound) for face in faces)
    bounds = [face.bound for face in faces]
    return Faces(
        subjects=tuple(face.name for face in faces),
        whens=tuple(face.when for face in faces),
        sides=tuple(face.side for face in faces),
        units=tuple(_unit(row, units) for row in H),
        H=H,
        bounds=simplest(ca.vertcat(*bounds), vector=True) if symbols else np.array(bounds, dtype=float),
        returning=np.arange(len(faces)) >= len(limits),
        on_state=np.count_nonzero(H[:, first_input:], axis=1) == 0,
        on_output=np.count_nonzero(H[:, first_output:first_rate], axis=1) > 0,
        on_rate=np.count_nonzero(H[:, first_rate:], axis=1) > 0,
        on_known=np.zeros(len(faces), dtype=bool),
        onsets=np.array([face.onset for face in faces], dtype=float),
    )


def with_limits(faces: Faces, limits: Sequence[Face], units: Sequence[str], plant: Plant) -> Faces:
    """The table with further limits, which come after its own."""
    added = tabulate(limits, [], units, plant)
    own = np.count_nonzero(~faces.returning)
    order = [*range(own), *range(len(faces), len(faces) + len(added)), *range(own, len(faces))]

    def spliced(old: Any, new: Any) -> Any:
        if is_symbolic(old) or is_symbolic(new):
            return ca.vertcat(symbolic(old), symbolic(new))[order, 0]
        return tuple((old + new)[i] for i in order) if isinstance(old, tuple) else np.concatenate([old, new])[order]

    return Faces(*(spliced(getattr(faces, field.name), getattr(added, field.name)) for field in fields(Faces)))


def _unit(row: Array, units: Sequence[str]) -> str:
    """A face has a unit only if it picks one signal, unscaled."""
    columns = np.flatnonzero(row)
    if len(columns) == 1 and abs(row[columns[0]]) == 1:
        return units[columns[0]]
    return ""


def _interval(limits: Any, what: str, name: str) -> Box:
    """The limits of one signal as a Box, from a pair (lower, upper) in which None means no limit."""
    if isinstance(limits, Box) and limits.dim == 1:
        return limits
    if not isinstance(limits, list | tuple) or len(limits) != 2:
        raise ModelError(f"In {what}, the limits of {name!r} must be a pair (lower, upper), not {limits!r}.")
    lower, upper = (
        as_vector(default if value is None else value, f"In {what}, a limit of {name!r}", infinite=True)
        for value, default in zip(limits, (-np.inf, np.inf), strict=True)
    )
    if lower.shape[0] != 1 or upper.shape[0] != 1:
        raise ModelError(f"In {what}, each limit of {name!r} must be one number or expression.")
    try:
        return Box(lower, upper)
    except ModelError:
        raise ModelError(
            f"In {what}, the limits of {name!r} are reversed or empty: lower is {lower[0]:g} and upper is {upper[0]:g}."
        ) from None


def _is_infinite(bound: Any) -> bool:
    return (not is_symbolic(bound) or bound.is_constant()) and float(bound) == np.inf


def _box(box: Box, where: Sequence[int], names: Sequence[str]) -> Iterator[Face]:
    """The finite faces of a box over the signals at the positions `where`."""
    for i, column in enumerate(where):
        for side, sign, bound in (("upper", 1.0, box.upper[i]), ("lower", -1.0, -box.lower[i])):
            if not _is_infinite(bound):
                yield Face(names[column], side, [column], np.array([sign]), bound)


def _rows(H: Array, f: Matrix, *, where: Sequence[int], names: Sequence[str], what: str) -> Iterator[Face]:
    """The faces H s[where] ≤ f, each named by its formula. A row and its negative are the two sides of one name."""
    signals = [names[column] for column in where]
    taken: set[tuple[str, str]] = set()
    for i, row in enumerate(H):
        if _is_infinite(f[i]) or not (row.any() or is_symbolic(f)):
            continue
        sign = -1.0 if row[np.argmax(row != 0)] < 0 else 1.0
        name = _formula(sign * row, signals) if np.count_nonzero(row) < _LONGEST_NAME else ""
        side = "upper" if sign > 0 else "lower"
        if not name or len(name) > _LONGEST_NAME or (name, side) in taken:
            name, side = f"{what} face {i}", "upper"
        taken.add((name, side))
        yield Face(name, side, where, row, f[i])


def _formula(row: Array, names: Sequence[str]) -> str:
    """The row as text, such as 'x - 2.5 v'."""
    terms = []
    for weight, name in zip(row, names, strict=True):
        if weight:
            sign = "-" if weight < 0 else "+"
            factor = "" if abs(weight) == 1 else f"{abs(weight):.4g} "
            terms.append(f"{sign} {factor}{name}")
    return " ".join(terms).removeprefix("+ ")
