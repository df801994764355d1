"""One run as a `Trajectory`, with the limit that it breaks."""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.loop.binding import binding_instants
from casccd.loop.validation import TOUCHING
from casccd.results.margin import margin
from casccd.results.trajectory import Trajectory
from casccd.runs.cases import Cases
from casccd.runs.runner import Runner, Trace


def face_values(runner: Runner, trace: Trace) -> Array:
    """H s, with the axes (instant, run, face). It is NaN once a face's own signals overflow or the run is undefined."""
    loop = runner.loop
    signals = trace.observed[..., : len(loop.names)]
    finite = np.isfinite(signals)
    values = np.where(finite, signals, 0.0) @ loop.faces.H.T
    if not finite.all():
        values[~finite @ (loop.faces.H != 0).T] = np.nan
    if runner.regions is not None:
        states = signals[..., : loop.x.shape[0]]
        in_gap = runner.regions.in_gap(states.reshape(-1, states.shape[2])).reshape(states.shape[:2])
        values[1:][np.logical_or.accumulate(in_gap)[:-1]] = np.nan
    return np.where(np.isfinite(values), values, np.nan)


def excesses(runner: Runner, trace: Trace, binding: Mask) -> Array:
    """How far each run is past each limit at each instant. Zero where it is not, or the limit is not `binding`."""
    faces = runner.loop.faces
    excess = np.fmax(face_values(runner, trace) - runner.instance.bounds, 0.0)
    # A start on a face of the safe set is off it by rounding, which breaks no limit.
    first_states = trace.cases.z0[:, : runner.loop.x.shape[0]]
    touching = TOUCHING * np.abs(first_states) @ np.abs(faces.H[:, : first_states.shape[1]].T)
    excess[0][faces.on_state & (excess[0] <= touching)] = 0.0
    return np.where((binding & ~faces.returning)[:, None], excess, 0.0)


def breaks_limit(runner: Runner, cases: Cases, share: float = 0.0) -> bool:
    """Whether one of the runs passes a limit that the problem asks for, by over this share of its signals' size."""
    loop = runner.loop
    cases = cases.over(loop.horizon if loop.invariance == "none" else max(cases.steps, loop.horizon))
    trace = runner.run(cases)
    excess = excesses(runner, trace, binding_instants(loop, cases.steps, cases.parts))
    signals = np.nan_to_num(np.abs(trace.observed[..., : len(loop.names)]), posinf=0.0)
    sizes = np.maximum.accumulate(signals, axis=0) @ np.abs(loop.faces.H).T
    return bool((excess > share * sizes).any())


def worst_breach(runner: Runner, trace: Trace, binding: Mask) -> tuple[int, int] | None:
    """The instant and the face at which the first run is past a limit by the largest share, if it ever is."""
    excess = excesses(runner, trace, binding)[:, 0]
    largest = excess.max(axis=0)
    if not largest.any():
        return None
    shares = np.divide(largest, np.maximum(np.abs(runner.instance.bounds), largest), where=largest > 0, out=0 * largest)
    face = int(np.argmax(shares))
    return int(np.argmax(excess[:, face])), face


def trajectory_of(runner: Runner, trace: Trace, breach: tuple[int, int] | None) -> Trajectory:
    """The first run of the trace."""
    loop = runner.loop
    cases = trace.cases
    duration = loop.dt / cases.parts
    violation = None
    if breach is not None:
        instant, face = breach
        violation = margin(
            loop.faces.names[face],
            loop.faces.sides[face],
            face_values(runner, trace)[instant, 0, face],
            runner.instance.bounds[face],
            step=instant // cases.parts,
            unit=loop.faces.units[face],
            time=instant * loop.dt / cases.parts,
        )
    ends = np.cumsum([loop.x.shape[0], loop.u.shape[0], len(loop.plant.outputs)])
    states, inputs, outputs, _ = np.split(trace.observed[:, 0], ends, axis=1)
    rows = len(states) - 1
    return Trajectory(
        time=np.arange(rows + 1, dtype=float) * duration,
        states=states,
        inputs=inputs[:rows],
        disturbances=cases.v[0, :rows],
        outputs=outputs[:rows],
        noise=cases.noise[0, : -(-rows // cases.parts)],
        parameters=loop.uncertain.unpack(cases.parameters[0]),
        substeps=cases.parts,
        violation=violation,
    )
