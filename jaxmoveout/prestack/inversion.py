"""From gathers to a model with errors, in one step."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.display import slow_progress
from jaxmoveout.base.errors import InputError, require_float64, warn
from jaxmoveout.base.table import Columns, Table, concatenate
from jaxmoveout.data.datasets import Data, require_measurements
from jaxmoveout.data.unlinked_times import EVENT, PLANE, SHARED
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.model import Model, is_open
from jaxmoveout.fitting.inversion import MAX_STEPS, reported, result_at
from jaxmoveout.fitting.result import Result
from jaxmoveout.gathers.event_times import times_of_events
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.guide import guide_of
from jaxmoveout.gathers.scanning import STRETCH
from jaxmoveout.inverse.problem import Problem, setup_of, with_setup
from jaxmoveout.numerics.devices import MANY_SHORT_JOBS
from jaxmoveout.parameters.constraints import Constraints, resolve_constraints
from jaxmoveout.prestack.bottoms import (
    Depths,
    level_start,
    stretched,
    with_curved_bottoms,
    with_level_bottoms,
)
from jaxmoveout.prestack.converted import registered
from jaxmoveout.prestack.passes import APERTURES, Wave, first_wave, follower_of, opened, remeasured
from jaxmoveout.prestack.recording import Recording, Some, evenly, recording_of, several
from jaxmoveout.prestack.reflectors import Choice, Search, choose_reflectors, scan_settings
from jaxmoveout.prestack.smooth import flattened_by_passes, unlinked_of
from jaxmoveout.prestack.stepping import Stepper
from jaxmoveout.prestack.topography import OnSurface, ends_of, relief_times, with_surface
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

    If the start's last layer has a field and no bottom, no horizons are needed. Every event is then
    a small plane reflector of its own, and passes of timing and fitting go on until the gathers are
    flat. Sources and receivers stand at their `elevations`, if the gathers have those.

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
    if converted is not None and is_open(model):
        raise InputError("converted waves need horizons; give the last layer a bottom")
    if converted is not None and converted_mode == "SH":
        warn(RARELY_SH)
    steering = None if guide is None else guide_of(guide, corridor)
    model, on_land = with_surface(model, gathers := several(gathers))
    level = OnSurface(model, gathers, level=True)
    pp = recording_of(OnSurface(model, gathers), "P", max_traces)
    recordings = [pp]
    if converted is not None:
        converted = OnSurface(model, several(converted))
        recordings.append(recording_of(converted, converted_mode, max_traces))
    scanned = Some(level, pp.indices[evenly(len(pp.indices), MOST_SCANNED)])
    search = Search(scanned, pp.wide, pp.band, steering, progress)
    if is_open(model):
        fit = SmoothFit(constraints, data, noise, max_steps, say)
        return _smooth(fit, model, level, pp, search, t0, on_land + _sampling([pp], max_traces))
    choice, depths, model, constraints, notes = _with_horizons(model, constraints, search, t0, pp)
    seeds = _seeds(model, choice)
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
        notes = choice.notes + on_land + notes + _sampling(recordings, max_traces)
        return _finished(problem, stepper, x, waves, max_steps, notes)


def _with_horizons(
    model: Model,
    constraints: Constraints,
    search: Search,
    t0: Sequence[float] | None,
    recording: Recording,
) -> tuple[Choice, list[Depths], Model, Constraints, list[str]]:
    """The horizon of each layer's bottom, its rough depths, and a kind of bottom that suits it."""
    choice = choose_reflectors(model, search, t0)
    depths = stretched(model, choice.events)
    if len(recording.places) == 1:
        return choice, depths, *with_level_bottoms(model, constraints, depths)
    model, notes = with_curved_bottoms(model, constraints, depths, recording.period)
    return choice, depths, model, constraints, notes


def _seeds(model: Model, choice: Choice) -> Table:
    times = times_of_events(choice.events)
    return Table(times, time=times["time"] + relief_times(model, ends_of(times)))


class SmoothFit(NamedTuple):
    """The arguments of `invert_gathers` that a fit with no horizons passes on."""

    constraints: Constraints
    data: Sequence[Data]
    noise: str | Mapping[str, float | str] | None
    max_steps: int
    say: Callable[[str], None]


def _smooth(
    fit: SmoothFit,
    model: Model,
    gathers: Sequence[Gather],
    recording: Recording,
    search: Search,
    t0: Sequence[float] | None,
    notes: list[str],
) -> Result:
    """Any bottoms that are free are fitted to their own horizons, beside the unlinked events."""
    settings = scan_settings(model, search, STRETCH[0])
    unlinked, found = unlinked_of(gathers, recording, settings, search.progress)
    constraints, linked, depths = fit.constraints, list[Table](), list[Depths]()
    if any(".bottom" in name for name in resolve_constraints(model, constraints).free):
        upper, search = replace(model, layers=model.layers[:-1]), search._replace(confirms=True)
        choice, depths, upper, constraints, said = _with_horizons(
            upper, constraints, search, t0, recording
        )
        model = replace(model, layers=[*upper.layers, model.layers[-1]])
        linked, notes = [_seeds(model, choice)], choice.notes + said + notes
    outline = _outline(recording).select(columns=("sx", "sy", "rx", "ry", "down", "up"))
    blank = dict.fromkeys((*PLANE, EVENT, SHARED[0]), 0.0) | dict(layer=len(model.layers))
    outline = Table(outline, **blank, event_t0=unlinked.events.t0.max(), time=1.0)
    problem = Problem(
        model, outline, *linked, *fit.data, constraints=constraints, noise=fit.noise, loss="huber"
    )
    require_measurements(setup_of(problem).datasets)
    stepper = Stepper(setup_of(problem), True, watch := Progress(setup_of(problem)), fit.say)
    # Rays through real rock change branch, so the cost is rough. Each node may leave a little.
    stepper = stepper._replace(last_gain=stepper.last_gain * len(problem.names))
    if search.progress:
        print(f"{found[0]} Tracing rays; that may have to compile.", file=sys.stderr)
    with watch.kept_if_interrupted():
        x, times, said = flattened_by_passes(stepper, level_start(stepper.setup, depths), unlinked)
        return _last_fit(problem, stepper, x, times, fit.max_steps, [], found + said + notes)


def _check(model: Model, t0: Sequence[float] | None, mode: str, max_traces: int) -> None:
    check_model(model)
    if not model.layers:
        raise InputError("gathers are fitted by layers, and the model has none")
    bottoms = len(model.layers) - is_open(model)
    if t0 is not None and (len(t0) != bottoms or (np.diff([0, *t0]) <= 0).any()):
        raise InputError(f"t0 needs a rising time in s for each of the {bottoms} bottom(s)")
    if mode not in SHEAR_MODES:
        raise InputError(f"converted waves come up as {', '.join(SHEAR_MODES)}, not as {mode!r}")
    if max_traces < 100:
        raise InputError(f"a fit needs at least 100 traces, not {max_traces}")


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
    times = concatenate(tables)
    times.source = tables[0].source
    x = stepper.fitted(x, concatenate(thinned), max_steps).x[0]
    return _last_fit(problem, stepper, x, times, max_steps, complaints, notes)


def _last_fit(
    problem: Problem,
    stepper: Stepper,
    x: np.ndarray,
    times: Table,
    max_steps: int,
    complaints: list[str],
    notes: list[str],
) -> Result:
    """Without the times that lose their rays in it."""
    history = stepper.progress.history if stepper.progress else []
    history.clear()
    for _ in range(3):
        fit = stepper.fitted(x, times, max_steps)
        x = fit.x[0]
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
