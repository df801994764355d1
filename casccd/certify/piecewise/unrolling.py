"""A switching loop's steps as one growing mixed-integer program, and upper bounds on its latest step."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.piecewise.aims import Aims
from casccd.certify.piecewise.encoding import boxed, encode
from casccd.certify.piecewise.hull import Hull
from casccd.certify.piecewise.switch import Piece, Switch, Uncovered
from casccd.certify.piecewise.system import System
from casccd.loop.instance import Undecidable
from casccd.loop.modes import SEAM
from casccd.milp.program import Program, rounding_of, widened
from casccd.runs.cases import joined
from casccd.runs.polishing import hunt, run_at, sources_of
from casccd.sets import ConvexSet

# A node's time grows with the program, and is twice the least with this many rows.
_NODE_ROWS = 150
# Past this many variables an LP takes too long to be worth it, and the enclosure stands alone.
_WIDEST = 2_500
# A gate's bound only sets big-M values and rules out pieces, so it may be this share of its range too high.
_GATE_GAP = 0.005
# How far inside its regions a run is put, as a share of the tube's width, so that it takes the same modes on replay.
_DEPTH = 1e-7
# Forms this large count as an overflow: a product of two would be near the largest double.
_OVERFLOW = 1e150


@dataclass(eq=False)
class Budget:
    """Nodes that are left, counted as those of a small program, and the most that one MILP may take."""

    left: float
    each: int


class Unrolling:
    """Bounds ≥ `rows` ζ at step `step`, where ζ = (z, w, u, 1), for every run from `start`, which is as for `Aims`.

    The bounds on the switches' gates draw on the budget `gating`, and are kept in `memo` for another unrolling of the
    same system and start. A bound that overflows is infinite from then on. No LP is solved once the program has more
    than `widest` variables. `trouble` is empty, or a sentence on the first switch that only its limits could bound.
    """

    def __init__(
        self,
        system: System,
        start: ConvexSet,
        rows: Array,
        steps: int,
        gating: Budget,
        memo: dict[tuple[int, bytes], float] | None = None,
    ) -> None:
        self.system = system
        self.program = Program()
        self.step = 0
        self.overflowed = False
        self.trouble = ""
        self.widest = _WIDEST
        self._gating = gating
        self._memo = {} if memo is None else memo
        gates = [np.vstack([switch.gates, -switch.gates]) @ argument for switch, argument in system.switches]
        self._rows = np.vstack([rows, *gates])
        ends = np.cumsum([len(part) for part in (rows, *gates)])
        self._gates = [np.arange(*pair) for pair in pairwise(ends)]
        self._guards: list[tuple[int, Array]] = []
        self.aims = Aims(system, start, self._rows)
        self.adversary = self.aims.adversary(0)
        self.look_ahead(steps)
        self._sources = sources_of(self.program, self.aims.nature)
        memory = self.aims.nature.memory
        unbounded = np.full(start.dim, np.inf)
        limits = np.array([np.append(-unbounded, memory), np.append(unbounded, memory)])
        self._begin([self._sources[0].draw(), memory[:, None]], limits)

    def look_ahead(self, steps: int) -> None:
        """Have the adversary search up to this step."""
        known = self.adversary.runs
        self.adversary = self.aims.adversary(steps)
        self._one_run = self.adversary.add(known).observed[:, 0]
        hunt(self.system, self.adversary)

    def advance(self) -> None:
        """Go to the next step. Raises a `ModelError` if a run is in a gap between the modes."""
        system = self.system
        if self.step == self.adversary.steps:
            self.look_ahead(2 * self.step + 1)
        if not self.overflowed:
            self._require_covered()
        x = self._apply(system.plant, system.drive, self._gates[-1])
        memory = system.update @ widened(self._forms, self.program.width)
        lower = -self.within_clips(-system.update)
        upper = self.within_clips(system.update)
        self.step += 1
        self._begin([x, memory], np.hstack([system.plant.limits, [lower, upper]]))

    def enclosed(self, rows: Indices) -> Array:
        """The best bounds so far on these rows. They take no LP."""
        return self.aims.of_rows(self._bounds)[rows]

    def reached(self, row: int | np.integer) -> float:
        """The most that a run gave this row at the present step."""
        return float(self.adversary.peaks[self.step, self.aims.index[row]] * abs(self.aims.factor[row]))

    def tighten(self, row: int | np.integer, budget: Budget, enough: float = -np.inf, gap: float = 0.0) -> None:
        """Lower a row's bound until it is `enough`, or within `gap` of a run. A spent budget still allows one LP."""
        program = self.program
        aim = self.aims.index[row]
        scale = abs(self.aims.factor[row])
        floor = self.adversary.peaks[self.step, aim]
        enough = enough / scale
        gap = gap / scale
        if self._bounds[aim] <= max(enough, floor + gap) or not self._worth_solving:
            return
        form = widened(self.aims.basis[aim] @ self._forms, program.width)
        weight = 1 + program.rows / _NODE_ROWS
        nodes = max(1, min(budget.each, int(budget.left / weight)))
        answer = program.exact(form, nodes, floor=floor, enough=enough, gap=gap)
        budget.left -= answer.nodes * weight
        self._bounds[aim] = min(self._bounds[aim], answer.bound)
        if answer.point is not None:
            self._replay(form, answer.point)

    @property
    def _worth_solving(self) -> bool:
        pace = self.aims.nature.pace
        has_rows = len(self.program.binaries) > 0 or (pace is not None and pace.drifts)
        return has_rows and self.program.width <= self.widest and not self.overflowed

    def _begin(self, z: list[Array], limits: Array) -> None:
        """Draw w and apply the laws. `limits` are lower and upper bounds on z that hold whatever the forms say."""
        system = self.system
        known = [*z, *(source.draw() for source in self._sources[1:])]
        ends = [part.bounds() for part in system.inflows]
        self._limits = np.hstack([limits, *ends, *(law.limits for law, _ in system.laws), np.ones((2, 1))])
        u: list[Array] = [np.zeros((len(law.limits[0]), 1)) for law, _ in system.laws]
        self._hold([*known, *u])
        for i, (law, argument) in enumerate(system.laws):
            u[i] = self._apply(law, argument, self._gates[i])
        first_input = sum(map(len, known))
        on_known = ~self.aims.basis[:, first_input:-1].any(axis=1)
        proved = self._bounds
        self._hold([*known, *u])
        self._bounds[on_known] = np.minimum(self._bounds, proved)[on_known]

    def _hold(self, parts: list[Array]) -> None:
        """Take `parts` as the forms of (z, w, u) in the program's variables, and bound each aim without an LP."""
        self._forms = np.vstack([widened(part, self.program.width) for part in (*parts, np.ones((1, 1)))])
        self.overflowed |= not np.abs(self._forms).sum() < _OVERFLOW
        self._bounds = self._enclosure(self.aims.basis)

    def _enclosure(self, rows: Array) -> Array:
        """Bounds from the variables' own sets alone. They are exact until a switch has had two pieces."""
        if self.overflowed:
            return self.within_clips(rows)
        forms = widened(rows @ self._forms, self.program.width)
        over_cube = forms[:, 0] + np.abs(forms[:, 1:]).sum(axis=1)
        bounds = over_cube - sum(source.saving(forms) for source in self._sources)
        return np.minimum(bounds, self.within_clips(rows))

    def within_clips(self, rows: Array) -> Array:
        """Bounds from the limits that clips impose. No rounding or allowance ever takes a clipped input past these."""
        ends = np.where(rows > 0, self._limits[1], self._limits[0])
        ends[rows == 0] = 0.0  # An infinite limit would give NaN.
        return (rows * ends).sum(axis=1)

    def _apply(self, switch: Switch, rows: Array, gates: Indices) -> Array:
        """The forms of a switch's value, at the argument `rows` ζ."""
        if self.overflowed:
            return np.zeros((len(switch.limits[0]), 1))
        try:
            hull, pieces = self._cover(switch, rows, gates)
        except Uncovered as cause:
            return self._within_limits(switch, cause)
        argument = rows @ self._forms
        value, choices = encode(self.program, argument, pieces, hull, refine=self.program.width <= self.widest)
        if switch is self.system.plant and len(pieces) > 1:
            for piece, choice in zip(pieces, choices, strict=True):
                self._guards.append((choice, _inner_guards(piece, argument, hull)))
        return value

    def _cover(self, switch: Switch, rows: Array, gates: Indices) -> tuple[Hull, list[Piece]]:
        """A hull of the argument `rows` ζ, and pieces that cover it. LPs shrink the hull unless one piece does."""
        axes = np.vstack([rows, -rows])
        box = self._enclosure(axes)
        noise = rounding_of(rows, self._forms)
        near = rows @ self._one_run[self.step]
        hull = Hull.of(box=box, gates=switch.gates, bounds=self.enclosed(gates), noise=noise)
        if not self._worth_solving:
            return hull, switch.pieces(hull, near)
        with suppress(Uncovered):
            pieces = switch.pieces(hull, near)
            if len(pieces) == 1:
                return hull, pieces
        self._tighten_gates(gates)
        box = np.minimum(box, [self.program.relaxed(form) for form in axes @ self._forms])
        hull = Hull.of(box=box, gates=switch.gates, bounds=self.enclosed(gates), noise=noise)
        return hull, switch.pieces(hull, near)

    def _within_limits(self, switch: Switch, cause: Uncovered) -> Array:
        """The forms of a value that may be anywhere within a switch's limits. An infinite limit is an overflow."""
        if not self.trouble:
            self.trouble = f"At step {self.step} {cause}, so the bounds from there on are loose."
        if np.isfinite(switch.limits).all():
            return boxed(self.program, *switch.limits)
        self.overflowed = True
        return np.zeros((len(switch.limits[0]), 1))

    def _tighten_gates(self, gates: Indices) -> None:
        """Bound a switch's gates by MILPs. Each bound joins the program as a row, which carries it to later steps."""
        for row, opposite in zip(gates, np.roll(gates, len(gates) // 2), strict=True):
            aim = self.aims.index[row]
            key = self.step, self.aims.basis[aim].tobytes()
            if key not in self._memo:
                self.tighten(row, self._gating, gap=_GATE_GAP * (self.reached(row) + self.reached(opposite)))
            self._bounds[aim] = self._memo.setdefault(key, self._bounds[aim])
        self.program.require_within(self._rows[gates], self._forms, self.enclosed(gates))

    def _replay(self, form: Array, point: Array) -> None:
        """Give the adversary the run of a solution, and the best one that keeps clear of its modes' boundaries."""
        points: list[Array | None] = [point]
        if self._guards:
            guards = [widened(forms, len(form)) for choice, forms in self._guards if point[choice - 1] > 0.5]
            points.append(self.program.moved(form, point, np.vstack(guards)))
        runs = [run_at(self._sources, self.aims.nature, found) for found in points if found is not None]
        self.adversary.add(joined(runs))

    def _require_covered(self) -> None:
        """Prove that no run is deeper in a gap between the plant's regions than rounding could put it."""
        program = self.program
        plant = self.system.plant
        for H, f in plant.gaps:
            rows = np.column_stack([widened(H, len(self._forms) - 1), -f])
            deepest = self._enclosure(-rows).min()
            if deepest <= SEAM:
                continue
            # A new variable, times `reach`, is at most the depth. Its range is such that its rows exclude no run.
            reach = 2 * max(deepest, self._enclosure(rows).max())
            column = program.variables(1)[0]
            depth = reach * np.eye(1, program.width, column)[0]
            forms = np.vstack([widened(self._forms, program.width), depth])
            program.require_within(np.column_stack([rows, np.ones(len(f))]), forms, np.zeros(len(f)))
            answer = program.exact(depth, self._gating.each * 5, enough=SEAM, gap=_GATE_GAP * 1e-3 * reach)
            if answer.bound <= SEAM:
                continue
            if answer.point is not None:
                run = run_at(self._sources, self.aims.nature, answer.point)
                state = self.system.runner.run(run).observed[-1, :, : self.system.states]
                plant.regions.require_covered(state, self.step)
            raise Undecidable(
                f"At step {self.step} the tube may reach a gap between the regions of the modes. Extend the regions."
            )


def _inner_guards(piece: Piece, argument: Array, hull: Hull) -> Array:
    """Forms that are at most zero where the argument is well inside the piece's region."""
    forms = piece.H @ argument
    forms[:, 0] += _DEPTH * np.abs(piece.H) @ hull.radius - piece.f
    return forms
