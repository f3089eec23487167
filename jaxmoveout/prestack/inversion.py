"""From gathers to a model with errors, in one step."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxmoveout.base.display import slow_progress
from jaxmoveout.base.errors import InputError, require_float64, warn
from jaxmoveout.base.table import Columns, Table, concatenate
from jaxmoveout.data.datasets import Data, require_measurements
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.model import Model
from jaxmoveout.fitting.inversion import MAX_STEPS, reported, result_at
from jaxmoveout.fitting.result import Result
from jaxmoveout.gathers.event_times import times_of_events
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.guide import guide_of
from jaxmoveout.inverse.problem import Problem, setup_of, with_setup
from jaxmoveout.numerics.devices import MANY_SHORT_JOBS
from jaxmoveout.parameters.constraints import Constraints
from jaxmoveout.prestack.bottoms import (
    level_start,
    stretched,
    with_curved_bottoms,
    with_level_bottoms,
)
from jaxmoveout.prestack.converted import registered
from jaxmoveout.prestack.passes import APERTURES, Wave, first_wave, follower_of, opened, remeasured
from jaxmoveout.prestack.recording import Recording, Some, evenly, recording_of
from jaxmoveout.prestack.reflectors import Search, choose_reflectors
from jaxmoveout.prestack.stepping import Stepper
from jaxmoveout.prestack.verdict import coverage, settled
from jaxmoveout.search.multistart import Progress

MAX_TRACES = 12_000
MOST_SCANNED = 150  # CMPs
SHEAR_MODES = "SV", "SH", "S1", "S2"
RARELY_SH = (
    "P waves convert to SH only off the dip line of a dipping or tilted layer. If these traces are "
    "radial, their waves come up as SV, and a fit as SH gives wrong rock that may well fit them"
)
RAYS_PER_TIME = 16  # about: how often a fit traces each


def invert_gathers(
    model: Model,
    gathers: Gather | Sequence[Gather],
    *data: Data,
    constraints: Constraints | None = None,
    noise: str | Mapping[str, float | str] | None = None,
    t0: Sequence[float] | None = None,
    converted: Gather | Sequence[Gather] | None = None,
    converted_mode: str = "SV",
    guide: Columns | None = None,
    corridor: float = 0.1,
    max_traces: int = MAX_TRACES,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
) -> Result:
    """Fit a model to prestack traces, with no picking of your own.

    A scan of the near offsets finds the reflectors. Then the model's own two-point times guide the
    picking, pass by pass to longer offsets, so that no moveout equation biases it. The last fit
    takes each trace's time, with Huber's loss. Its errors include a part that all CMPs share.

    Args:
        model: The start, with one layer for each reflector. A bottom that is left out becomes a
            plane, or a spline if its horizon is curved.
        gathers: P-wave CMP gathers with no NMO correction, as from `read_gathers`.
        *data: Other data, such as wells or VSP times, as for `Problem`.
        constraints: What is free, and any priors, bounds and ties, as for `Problem`.
        noise: Standard deviations of the other data, as for `Problem`.
        t0: Each bottom's two-way time in s, at the middle of the survey. By default the reflectors
            are those nearest the bottoms that are written, or else the strongest.
        converted: PS gathers of the same reflectors.
        converted_mode: The mode in which those come up: `"SV"`, `"SH"`, `"S1"` or `"S2"`.
        guide: A velocity function for the scan to pick along, as in `scan`.
        corridor: How far the scan's velocities may lie from the guide's, as a fraction of it.
        max_traces: Of a larger survey, an even sample of this many traces is used for each wave. It
            must be at least 100.
        max_steps: The most steps in the last fit.
        progress: Whether to report on standard error.

    Returns:
        The fitted model with its errors. Its `times` are those that were measured, and its
            `cautions` say which reflectors were taken. Check it with `plot.flattened`.

    Raises:
        InputError: If a reflector cannot be found or timed in the P-wave gathers.
    """
    require_float64()
    constraints, say = constraints or Constraints(), slow_progress(progress)
    _check(model, t0, converted_mode, max_traces)
    if converted is not None and converted_mode == "SH":
        warn(RARELY_SH)
    steering = None if guide is None else guide_of(guide, corridor)
    gathers = _several(gathers)
    pp = recording_of(gathers, "P", max_traces)
    recordings = [pp]
    if converted is not None:
        recordings.append(recording_of(_several(converted), converted_mode, max_traces))
    scanned = Some(gathers, pp.indices[evenly(len(pp.indices), MOST_SCANNED)])
    choice = choose_reflectors(model, Search(scanned, pp.wide, pp.band, steering, progress), t0)
    depths = stretched(model, choice.events)
    if len(pp.places) == 1:
        model, constraints, notes = with_level_bottoms(model, constraints, depths)
    else:
        model, notes = with_curved_bottoms(model, constraints, depths, pp.period)

    seeds = times_of_events(choice.events)
    first = concatenate([seeds, *map(_outline, recordings)])
    problem = Problem(model, first, *data, constraints=constraints, noise=noise, loss="huber")
    require_measurements(setup_of(problem).datasets)
    rays = sum(len(one.cmp) for one in recordings) * len(model.layers) * RAYS_PER_TIME
    watch = Progress(setup_of(problem))
    stepper = Stepper(setup_of(problem), rays > MANY_SHORT_JOBS, watch, say)
    if progress:
        print(f"{choice.notes[0]} Tracing rays; that may have to compile.", file=sys.stderr)
    with watch.kept_if_interrupted():
        x = stepper.turned(level_start(stepper.setup, depths), seeds)
        waves = [first_wave(stepper, x, pp, choice, seeds)]
        x = opened(stepper, x, waves)
        for recording in recordings[1:]:
            follower = follower_of(recording, choice.events, None)
            waves.append(Wave(follower, np.zeros(follower.depth.shape)))
            x = opened(stepper, registered(stepper, follower, x), waves)
        notes = choice.notes + notes + _sampling(recordings, max_traces)
        return _finished(problem, stepper, x, waves, max_steps, notes)


def _check(model: Model, t0: Sequence[float] | None, mode: str, max_traces: int) -> None:
    check_model(model)
    if not model.layers:
        raise InputError("gathers are fitted by layers, and the model has none")
    if t0 is not None and (len(t0) != len(model.layers) or (np.diff([0, *t0]) <= 0).any()):
        raise InputError(
            f"t0 needs a rising time in s for each of the {len(model.layers)} layer(s)"
        )
    if mode not in SHEAR_MODES:
        raise InputError(f"converted waves come up as {', '.join(SHEAR_MODES)}, not as {mode!r}")
    if max_traces < 100:
        raise InputError(f"a fit needs at least 100 traces, not {max_traces}")


def _several(gathers: Gather | Sequence[Gather]) -> Sequence[Gather]:
    gathers = [gathers] if isinstance(gathers, Gather) else gathers
    if not len(gathers) or not isinstance(gathers[0], Gather):
        raise InputError("gathers must be one or more of Gather, as read_gathers gives them")
    return gathers


def _outline(recording: Recording) -> Table:
    """Rows with no time, which show the problem how far the sources and receivers reach."""
    return recording.rays(np.arange(len(recording.cmp)), 1)


def _finished(
    problem: Problem,
    stepper: Stepper,
    x: np.ndarray,
    waves: list[Wave],
    max_steps: int,
    notes: list[str],
) -> Result:
    """The last fit, to every trace's own time."""
    stepper.say("fitting every trace's time")
    tables, thinned, complaints = [], [], []
    for wave in waves:
        follower, _, measured, predicted = remeasured(stepper, x, wave, APERTURES[-1])
        assert measured and predicted is not None
        measured, misses = settled(follower, measured, predicted)
        for index in np.flatnonzero(np.isnan(measured.time).all(1)):
            if follower.recording.up == "P":
                raise InputError(
                    f"reflector {index + 1} cannot be timed: the model's times meet no clear "
                    f"wavelet. {notes[0]} Check those, and that the start can fit their velocities"
                )
            complaints.append(
                f"No converted wave was found for reflector {index + 1}; if it is there, "
                f"layer{index + 1}.vs0 must be free, and start within a factor of two."
            )
        tables.append(follower.table(measured))
        thinned.append(follower.thinned(measured, predicted))
        complaints, notes = complaints + misses, notes + coverage(follower, measured)
    times, history = concatenate(tables), stepper.progress.history if stepper.progress else []
    times.source = tables[0].source
    fit = stepper.fitted(x, concatenate(thinned), max_steps)
    history.clear()
    for _ in range(3):
        fit = stepper.fitted(fit.x[0], times, max_steps)
        problem = with_setup(problem, stepper.with_times(times))
        result, grave = result_at(problem, fit)
        if (traced := result.residuals[0]["status"] == "ok").all():
            break
        times = times.select(traced)
    times = setup_of(problem).datasets[0].table
    result = replace(result, cautions=result.cautions + notes, times=times)
    return reported(result, grave + complaints, [], history)


def _sampling(recordings: list[Recording], most: int) -> list[str]:
    if all(one.whole for one in recordings):
        return []
    return [f"An even sample of the traces was used; `max_traces` raises the limit of {most:,}."]
