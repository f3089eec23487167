"""From gathers to a model with errors, in one step.

The *start* is the starting model, and x is the vector of a model's scaled free parameters. A
*horizon* is one reflector's events, linked from CMP to CMP. An *unlinked* event belongs to no
horizon, and is a small plane reflector of its own.
"""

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
from jaxmoveout.gathers.scanning import HYPERBOLIC_STRETCH
from jaxmoveout.inverse.problem import Problem, setup_of, with_setup
from jaxmoveout.numerics.devices import MANY_SHORT_JOBS
from jaxmoveout.parameters.constraints import Constraints, resolve_constraints
from jaxmoveout.prestack.bottoms import (
    HorizonDepths,
    level_start,
    rough_depths,
    with_curved_bottoms,
    with_level_bottoms,
)
from jaxmoveout.prestack.converted import with_registered_vs0
from jaxmoveout.prestack.guided_picking import coverage_notes, with_calibrated_errors
from jaxmoveout.prestack.passes import (
    APERTURES,
    WaveState,
    first_wave,
    fit_widening_offsets,
    picker_of,
    remeasured,
)
from jaxmoveout.prestack.recording import (
    GatherSubset,
    Recording,
    as_gather_sequence,
    even_indices,
    recording_of,
)
from jaxmoveout.prestack.refitting import Refitter
from jaxmoveout.prestack.reflectors import (
    ChosenHorizons,
    SeedScan,
    choose_reflectors,
    scan_settings,
)
from jaxmoveout.prestack.smooth import flattened_by_passes, unlinked_of
from jaxmoveout.prestack.topography import OnSurface, ends_of, relief_times, with_surface
from jaxmoveout.search.multistart import Progress

MAX_TRACES = 12_000
MOST_SCANNED = 150  # CMPs in the scan that finds the reflectors
SHEAR_MODES = "SV", "SH", "S1", "S2"
RARELY_SH = (
    "P waves convert to SH only off the dip line of a dipping or tilted layer. If these traces are "
    "radial, their waves come up as SV, and a fit as SH gives wrong rock that may well fit them"
)
RAYS_PER_TIME = 16  # about how often a fit traces the ray of each time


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
    _check_arguments(model, t0, converted_mode, max_traces)
    if converted is not None and is_open(model):
        raise InputError("converted waves need horizons; give the last layer a bottom")
    if converted is not None and converted_mode == "SH":
        warn(RARELY_SH)
    steering = None if guide is None else guide_of(guide, corridor)
    gathers = as_gather_sequence(gathers)
    model, surface_notes = with_surface(model, gathers)
    levelled = OnSurface(model, gathers, level=True)
    pp = recording_of(OnSurface(model, gathers), "P", max_traces)
    recordings = [pp]
    if converted is not None:
        converted = OnSurface(model, as_gather_sequence(converted))
        recordings.append(recording_of(converted, converted_mode, max_traces))
    scanned = GatherSubset(levelled, pp.indices[even_indices(len(pp.indices), MOST_SCANNED)])
    search = SeedScan(scanned, pp.wide_azimuth, pp.band, steering, progress)
    if is_open(model):
        fit = SmoothFitOptions(constraints, data, noise, max_steps, say)
        return _fit_without_horizons(
            fit, model, levelled, pp, search, t0, surface_notes + _sampling_notes([pp], max_traces)
        )
    choice, depths, model, constraints, notes = _with_horizons(model, constraints, search, t0, pp)
    seeds = _seed_times(model, choice)
    first = concatenate([seeds, *map(_outline, recordings)])
    problem = Problem(model, first, *data, constraints=constraints, noise=noise, loss="huber")
    require_measurements(setup_of(problem).datasets)
    rays = sum(len(each.cmp) for each in recordings) * len(model.layers) * RAYS_PER_TIME
    monitor = Progress(setup_of(problem))
    refitter = Refitter(setup_of(problem), rays > MANY_SHORT_JOBS, monitor, say)
    if progress:
        print(f"{choice.notes[0]} Tracing rays; that may have to compile.", file=sys.stderr)
    with monitor.kept_if_interrupted():
        x = refitter.fitted_over_azimuths(level_start(refitter.setup, depths), seeds)
        waves = [first_wave(refitter, x, pp, choice, seeds)]
        x = fit_widening_offsets(refitter, x, waves)
        for recording in recordings[1:]:
            picker = picker_of(recording, choice.events, others=None)
            waves.append(WaveState(picker, np.zeros(picker.depth.shape)))
            x = fit_widening_offsets(refitter, with_registered_vs0(refitter, picker, x), waves)
        notes = choice.notes + surface_notes + notes + _sampling_notes(recordings, max_traces)
        return _fit_all_traces(problem, refitter, x, waves, max_steps, notes)


def _with_horizons(
    model: Model,
    constraints: Constraints,
    search: SeedScan,
    t0: Sequence[float] | None,
    recording: Recording,
) -> tuple[ChosenHorizons, list[HorizonDepths], Model, Constraints, list[str]]:
    """Choose the horizon of each layer's bottom, and a kind of interface that suits it.

    Returns the choice, the horizons' rough depths, the model and constraints with those interfaces,
    and notes on them.
    """
    choice = choose_reflectors(model, search, t0)
    depths = rough_depths(model, choice.events)
    if len(recording.places) == 1:
        return choice, depths, *with_level_bottoms(model, constraints, depths)
    model, notes = with_curved_bottoms(model, constraints, depths, recording.period)
    return choice, depths, model, constraints, notes


def _seed_times(model: Model, choice: ChosenHorizons) -> Table:
    """A times table with a few points on the moveout curve of each of the scan's chosen events.

    The scan saw traces corrected to a level datum, so the topography's delays are added back.
    """
    times = times_of_events(choice.events)
    return Table(times, time=times["time"] + relief_times(model, ends_of(times)))


class SmoothFitOptions(NamedTuple):
    """The arguments of `invert_gathers` that a fit with no horizons passes on."""

    constraints: Constraints
    data: Sequence[Data]
    noise: str | Mapping[str, float | str] | None
    max_steps: int
    say: Callable[[str], None]


def _fit_without_horizons(
    fit: SmoothFitOptions,
    model: Model,
    gathers: Sequence[Gather],
    recording: Recording,
    search: SeedScan,
    t0: Sequence[float] | None,
    notes: list[str],
) -> Result:
    """Fit a model whose last layer has no bottom, to events that are not linked into horizons.

    Any bottoms that are free are fitted to their own horizons, beside the unlinked events. The
    ``gathers`` are scanned for events, which are then timed and fitted in passes until the gathers
    are flat. ``t0`` may give the free bottoms' two-way times in s, and the ``notes`` join the
    result's cautions.
    """
    settings = scan_settings(model, search, HYPERBOLIC_STRETCH)
    unlinked, scan_notes = unlinked_of(gathers, recording, settings, search.progress)
    constraints, linked, depths = fit.constraints, list[Table](), list[HorizonDepths]()
    if any(".bottom" in name for name in resolve_constraints(model, constraints).free):
        upper = replace(model, layers=model.layers[:-1])
        search = search._replace(uses_neighbours=True)
        choice, depths, upper, constraints, more_notes = _with_horizons(
            upper, constraints, search, t0, recording
        )
        model = replace(model, layers=[*upper.layers, model.layers[-1]])
        linked, notes = [_seed_times(model, choice)], choice.notes + more_notes + notes
    outline = _outline(recording).select(columns=("sx", "sy", "rx", "ry", "down", "up"))
    blank = dict.fromkeys((*PLANE, EVENT, SHARED[0]), 0.0) | dict(layer=len(model.layers))
    outline = Table(outline, **blank, event_t0=unlinked.events.t0.max(), time=1.0)
    problem = Problem(
        model, outline, *linked, *fit.data, constraints=constraints, noise=fit.noise, loss="huber"
    )
    require_measurements(setup_of(problem).datasets)
    monitor = Progress(setup_of(problem))
    refitter = Refitter(setup_of(problem), long_job=True, progress=monitor, say=fit.say)
    # Rays through real rock change branch, so the cost is rough. The tolerance is per parameter.
    refitter = refitter._replace(last_gain=refitter.last_gain * len(problem.names))
    if search.progress:
        print(f"{scan_notes[0]} Tracing rays; that may have to compile.", file=sys.stderr)
    with monitor.kept_if_interrupted():
        x, times, more_notes = flattened_by_passes(
            refitter, level_start(refitter.setup, depths), unlinked
        )
        return _last_fit(
            problem, refitter, x, times, fit.max_steps, [], scan_notes + more_notes + notes
        )


def _check_arguments(model: Model, t0: Sequence[float] | None, mode: str, max_traces: int) -> None:
    """Raise `InputError` if the arguments of `invert_gathers` do not suit each other."""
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


def _fit_all_traces(
    problem: Problem,
    refitter: Refitter,
    x: np.ndarray,
    waves: list[WaveState],
    max_steps: int,
    notes: list[str],
) -> Result:
    """Time every wave once more at all offsets, drop outliers, and fit each trace's own time.

    A fit to the binned times comes first, since it is cheap and ends near the answer. A reflector
    with no P-wave time raises `InputError`, and one with no converted wave gives a warning. The
    ``notes`` join the result's cautions.
    """
    refitter.say("fitting every trace's time")
    tables, binned, complaints = [], [], []
    for wave in waves:
        picker, _, measured, predicted = remeasured(refitter, x, wave, APERTURES[-1])
        assert measured and predicted is not None
        measured, misfits = with_calibrated_errors(picker, measured, predicted)
        for index in np.flatnonzero(np.isnan(measured.time).all(1)):
            if picker.recording.up == "P":
                raise InputError(
                    f"reflector {index + 1} cannot be timed: the model's times meet no clear "
                    f"wavelet. {notes[0]} Check those, and that the start can fit their velocities"
                )
            complaints.append(
                f"No converted wave was found for reflector {index + 1}; if it is there, "
                f"layer{index + 1}.vs0 must be free, and start within a factor of two."
            )
        tables.append(picker.table(measured))
        binned.append(picker.binned_table(measured, predicted))
        complaints, notes = complaints + misfits, notes + coverage_notes(picker, measured)
    times = concatenate(tables)
    times.source = tables[0].source
    x = refitter.fitted(x, concatenate(binned), max_steps).x[0]
    return _last_fit(problem, refitter, x, times, max_steps, complaints, notes)


def _last_fit(
    problem: Problem,
    refitter: Refitter,
    x: np.ndarray,
    times: Table,
    max_steps: int,
    complaints: list[str],
    notes: list[str],
) -> Result:
    """Fit the ``times``, and return the result with its cautions.

    Times that lose their rays are dropped and the fit is repeated, up to three fits in all. The
    ``complaints`` are given as a warning, and the ``notes`` only as cautions.
    """
    history = refitter.progress.history if refitter.progress else []
    history.clear()
    for _ in range(3):
        fit = refitter.fitted(x, times, max_steps)
        x = fit.x[0]
        problem = with_setup(problem, refitter.with_times(times))
        result, serious = result_at(problem, fit)
        if (traced := result.residuals[0]["status"] == "ok").all():
            break
        times = times.select(traced)
    times = setup_of(problem).datasets[0].table
    result = replace(result, cautions=result.cautions + notes, times=times)
    return reported(result, serious + complaints, [], history)


def _sampling_notes(recordings: list[Recording], most: int) -> list[str]:
    """A note that the survey was subsampled, or none if every trace was used."""
    if all(recording.whole for recording in recordings):
        return []
    return [f"An even sample of the traces was used; `max_traces` raises the limit of {most:,}."]
