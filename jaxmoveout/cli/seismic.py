"""``synth``, ``scan``, ``picks``, ``strip`` and ``ss``.

An RTM gather holds converted-wave traces resorted to a traveltime minimum. The method ``vils`` is
velocity-independent layer stripping.
"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from typer import Argument, Option

import jaxmoveout as jm
from jaxmoveout.base.errors import Interrupted
from jaxmoveout.cli.common import (
    SERIES,
    FromNorth,
    ModelFile,
    Output,
    Plot,
    Scheduler,
    Seed,
    check_outputs,
    cluster,
    emit_table,
    emit_unfinished,
    numbers,
    series,
)
from jaxmoveout.cli.gather_options import (
    BinSize,
    Component,
    CorridorWidth,
    GuideFile,
    GuideUnits,
    Header,
    LengthUnits,
    SampleInterval,
    Statics,
    Supergather,
    Wavelet,
    open_gathers,
    read_guide,
)
from jaxmoveout.io.su_parameters import write_su_parameters
from jaxmoveout.io.tables import is_events, table_text

Moveout = Literal["hyperbola", "ellipse", "eta", "orthorhombic"]
MOST_SYNTHETIC_TRACES = 500_000


def synth(
    file: ModelFile,
    output: Annotated[Path, Option("--output", "-o", help="The SEG-Y file to write.")],
    offsets: Annotated[str, Option(help=f"{SERIES}, in km.")] = "0.05:2:0.05",
    azimuths: Annotated[str, Option(help=f"{SERIES}, in degrees.")] = "0",
    x: Annotated[str, Option(help=f"CMPs lie on the grid of x and y. {SERIES}, in km.")] = "0",
    y: Annotated[str, Option(help=f"{SERIES}, in km.")] = "0",
    down: Annotated[str, Option(help="The mode on the way down.")] = "P",
    up: Annotated[str, Option(help="The mode on the way up.")] = "P",
    dt: Annotated[float, Option(help="The sample interval, s.")] = 0.002,
    duration: Annotated[
        float | None, Option(help="In s. By default long enough for every event.")
    ] = None,
    frequency: Annotated[float, Option(help="Of the Ricker wavelet, Hz.")] = 30.0,
    noise: Annotated[float, Option(help="Its rms, where a wavelet is 1 high.")] = 0.0,
    seed: Seed = 0,
) -> None:
    """Synthetic CMP gathers as SEG-Y."""
    check_outputs([file], output)
    earth = jm.read_model(file)
    distance = series(offsets, "--offsets")
    angle = np.radians(series(azimuths, "--azimuths"))
    east, north = series(x, "--x"), series(y, "--y")
    if (
        len(distance) * len(angle) * len(east) * len(north) > MOST_SYNTHETIC_TRACES
        or np.abs(distance).max() >= 100
    ):
        raise jm.InputError(
            f"the limits are {MOST_SYNTHETIC_TRACES:,} traces, and offsets under 100 km"
        )
    vectors = np.stack([np.outer(f(angle), distance).ravel() for f in (np.cos, np.sin)], 1)
    options: dict = dict(
        down=down.upper(), up=up.upper(), dt=dt, duration=duration, frequency=frequency
    )
    places = [(float(cmp_x), float(cmp_y)) for cmp_y in north for cmp_x in east]
    gathers = [
        jm.synthetic_gather(earth, vectors, *place, noise=noise, seed=seed, cdp=cdp, **options)
        for cdp, place in enumerate(places, 1)
    ]
    jm.write_gathers(output, gathers)


def scan(
    file: Annotated[
        Path, Argument(metavar="GATHERS.sgy", help="Prestack SEG-Y, SU, .npz or .DT1.")
    ],
    moveout: Annotated[Moveout, Option(help="The equation to scan for.")] = "hyperbola",
    t0: Annotated[
        str | None, Option("--t0", help="Pick at these two-way times (s), not unaided.")
    ] = None,
    output: Output = None,
    follow: Annotated[
        float, Option(help="Move each --t0 to the strongest event this near, s.")
    ] = 0.0,
    vmin: Annotated[float, Option(help="The lowest NMO velocity, km/s.")] = 1.0,
    vmax: Annotated[float, Option(help="The highest NMO velocity, km/s.")] = 7.0,
    window: Annotated[float | None, Option(help="In s. By default one dominant period.")] = None,
    stretch: Annotated[
        float | None, Option(help="Mute beyond this t/t0: 1.5, or 2.2 with eta.")
    ] = None,
    min_semblance: Annotated[float, Option(help="The least for an event found unaided.")] = 0.15,
    supergather: Supergather = 1,
    bin_size: BinSize = None,
    header: Header = None,
    units: LengthUnits = None,
    dt: SampleInterval = None,
    su: Annotated[Path | None, Option(help="Also write tnmo= and vnmo= for Seismic Unix.")] = None,
    stack: Annotated[Path | None, Option(help="Also write the NMO stack as SEG-Y.")] = None,
    scheduler: Scheduler = None,
    plot: Plot = None,
    component: Component = None,
    guide: GuideFile = None,
    corridor: CorridorWidth = 0.1,
    guide_units: GuideUnits = None,
    statics: Statics = None,
    wavelet: Wavelet = "zero-phase",
    functions: Annotated[
        Path | None, Option(metavar="FUNCTIONS.csv", help="Also write velocities at regular times.")
    ] = None,
    every: Annotated[
        float | None, Option(help="The seconds between those times. By default a round step.")
    ] = None,
) -> None:
    """Semblance analysis: each event's moveout, or each RTM gather's, with standard deviations."""
    check_outputs([file, guide], output, su, stack, functions, plot=plot)
    if every is not None and not (functions and every > 0):
        raise jm.InputError("--every needs --functions, and a positive number of seconds")
    gathers = open_gathers(
        file,
        header=header,
        units=units,
        dt=dt,
        bin_size=bin_size,
        supergather=supergather,
        component=component,
        statics=statics,
        wavelet=wavelet,
    )
    if (su or stack or functions) and gathers[0].rtm:
        raise jm.InputError(
            f"{file} holds RTM gathers, which give no --su or --stack, nor --functions"
        )
    options: dict = dict(follow=follow, vmin=vmin, vmax=vmax, window=window, stretch=stretch)
    options |= dict(guide=read_guide(guide, guide_units), corridor=corridor)
    times = numbers(t0, "--t0") if t0 else None
    with cluster(scheduler) as client:
        try:
            events = jm.scan(
                gathers, moveout, times, min_semblance=min_semblance, client=client, **options
            )
        except jm.InputError as error:
            raise jm.InputError(f"{file}: {error}") from None
        except Interrupted as stop:
            count = f"{len(np.unique(stop.partial['cdp'])):,} of {len(gathers):,} gathers"
            how_far = f"the scan was interrupted after {count}"
            emit_unfinished(table_text(stop.partial), output, how_far)
            raise
        emit_table(events, output)
    if functions:
        jm.write_table(functions, jm.velocity_functions(events, every))
    mute = {"stretch": stretch} if stretch else {}
    if stack:
        stacks = [
            replace(
                gather,
                data=jm.stack(jm.nmo_correct(gather, events, **mute))[None],
                offset=np.zeros(1),
            )
            for gather in gathers
        ]
        jm.write_gathers(stack, stacks)
    if plot:
        jm.plot.save(jm.plot.gather(gathers[len(gathers) // 2], events, **mute), plot)
    if su:
        write_su_parameters(su, events, gathers, units)


def picks(
    file: Annotated[
        Path, Argument(metavar="EVENTS_OR_TIMES.csv", help="Events from scan, or pure-mode times.")
    ],
    output: Output = None,
    mode: Annotated[str, Option(help="The wave that the events belong to.")] = "P",
    x: Annotated[str, Option(help=f"For times: the grid of CMPs. {SERIES}, in km.")] = "0",
    y: Annotated[str, Option(help=f"{SERIES}, in km.")] = "0",
    from_north: FromNorth = False,
) -> None:
    """Picks for invert, with slopes from t0 across CMPs."""
    check_outputs([file], output)
    table = jm.read_table(file, from_north=from_north)
    if is_events(table):
        emit_table(jm.picks_from_events(table, mode.upper()), output)
    else:
        emit_table(jm.picks_from_times(table, series(x, "--x"), series(y, "--y")[:, None]), output)


def strip(
    file: Annotated[
        Path, Argument(metavar="TIMES_OR_EVENTS.csv", help="Or stacking-velocity functions.")
    ],
    moveout: Annotated[
        Moveout | None, Option(help="By default what the events hold, or eta.")
    ] = None,
    method: Annotated[
        Literal["vils", "dix", "exact"] | None, Option(help="By default vils, or dix without eta.")
    ] = None,
    output: Output = None,
    slopes: Annotated[
        Literal["times", "moveout"] | None, Option(help="Where vils takes slopes from.")
    ] = None,
    vs_vp: Annotated[float, Option(help="The vs0/vp0 that exact assumes.")] = 0.5,
    units: Annotated[str | None, Option(help="Of velocity functions, such as ms,ft/s.")] = None,
    from_north: FromNorth = False,
) -> None:
    """Interval moveout parameters of each layer."""
    check_outputs([file], output)
    table = jm.read_table(file, units=units, from_north=from_north)
    emit_table(jm.strip(table, moveout, method, slopes=slopes, vs_vp=vs_vp), output)


def ss(
    file: Annotated[
        Path, Argument(metavar="TIMES.csv", help="PP and PS times of the same reflectors.")
    ],
    output: Output = None,
) -> None:
    """PP + PS = SS: shear-wave times with no model, each with its error and a status."""
    check_outputs([file], output)
    emit_table(jm.pp_ps_to_ss(jm.read_table(file)), output)
