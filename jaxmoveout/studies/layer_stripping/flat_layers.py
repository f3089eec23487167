"""Models 1-3 of Wang and Tsvankin (2009): the interval moveout of the last layer, the target.

The methods are velocity-independent layer stripping (VILS), Dix-type differentiation, and a fit of
exact traveltimes. All are given the same two events, from the target's top and bottom. Time errors
are added to the lower one.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.layer_stripping import charts
from jaxmoveout.studies.layer_stripping.experiments import (
    CLEAN,
    CORRELATED,
    ON_MODEL_1,
    ON_MODEL_2,
    ON_MODEL_3,
    RANDOM,
    RANDOM_AMPLITUDE,
    Experiment,
)
from jaxmoveout.studies.layer_stripping.models import BOTTOM, MODEL_1, MODEL_3, TOP, build
from jaxmoveout.studies.layer_stripping.processing import (
    DURATION,
    METHODS,
    Method,
    TargetError,
    offsets,
    scanned,
    spread_of,
    target_error,
    target_of,
    traced,
    true_target,
)
from jaxmoveout.studies.report import Report

TOP_SPREADS = (1.5, 2.0, 2.5, 3.0)  # km
MOST_DRAWS = 20  # of random errors; each needs a scan


def vti_layers(realizations: int) -> Iterator[Report]:
    """Wang and Tsvankin (2009), model 1: Table 2, the dip test, and the top event's spread."""
    yield _model_1(min(realizations, MOST_DRAWS))
    yield _top_spread()
    yield _from_times()


def orthorhombic_layers(realizations: int) -> Iterator[Report]:
    """Wang and Tsvankin (2009), the orthorhombic models 2 and 3, with Tables 4 and 5."""
    yield _beside_the_paper("Model 2 and Tables 4 and 5", ON_MODEL_2, "stripping-model-2")
    yield _beside_the_paper("Model 3", ON_MODEL_3, "stripping-model-3")
    yield _model_3_values()


def _beside_the_paper(
    title: str, tests: Sequence[Experiment], figure: str, draws: Sequence[jm.Table] = ()
) -> Report:
    """Report each method's errors in some tests, beside those that the paper prints.

    ``figure`` names the chart. For the test with random errors, ``draws`` holds the scanned events.
    """
    misses = [
        _median_errors(draws) if test is RANDOM else _errors_by_method(test) for test in tests
    ]
    rows = [
        (test.label, str(test.vils), str(test.dix), *map(str, found.values()))
        for test, found in zip(tests, misses, strict=True)
    ]
    etas = np.array([[found["vils"].eta, found["dix"].eta] for found in misses])
    vils, dix = np.where(np.isnan(etas), np.inf, etas).T
    notes = [
        "Each event is scanned out to twice its own depth.",
        f"Of {len(tests)} tests, VILS is closer in η in {(vils < dix).sum()}, "
        f"and Dix in {(dix < vils).sum()}.",
    ]
    return Report(
        f"{title}: errors in the target's velocity (%) / η",
        ["time error", "paper's VILS", "paper's Dix", *METHODS],
        rows,
        notes,
        {figure: charts.error_bars(title, tests, misses)},
    )


def _errors_by_method(test: Experiment) -> dict[Method, TargetError]:
    """Scan a test's two events, and return each method's error in the target's parameters."""
    events = scanned(test)
    return {method: target_error(events, test.layers, method) for method in METHODS}


def _median_errors(draws: Sequence[jm.Table]) -> dict[Method, TargetError]:
    """Each method's median error in model 1 over draws of random noise, as one draw says little."""
    return {
        method: TargetError(
            *np.nanmedian([target_error(events, MODEL_1, method) for events in draws], axis=0)
        )
        for method in METHODS
    }


def _model_1(count: int) -> Report:
    """Report all tests on model 1, with ``count`` draws of the random error.

    That test's errors are medians over the draws in which the scan finds both events. The report
    also has a figure of the gather with no time error.
    """
    errors = [partial(jm.random_error, amplitude=RANDOM_AMPLITUDE, seed=n) for n in range(count)]
    draws = [scanned(RANDOM._replace(error=error)) for error in errors]
    coherent = [events for events in draws if (events["status"] == "ok").all()]
    report = _beside_the_paper("Model 1 and Table 2", ON_MODEL_1, "stripping-model-1", coherent)
    note = (
        f"For random errors these are medians over the {len(coherent)} of {count} draws in which "
        "the scan finds the event."
    )
    offset = offsets(MODEL_1, spread_of(MODEL_1, BOTTOM))
    gather = jm.synthetic_gather(
        build(MODEL_1), offset, reflectors=[TOP, BOTTOM], duration=DURATION
    )
    return report._replace(
        notes=[*report.notes, note],
        figures={**report.figures, "stripping-gather-1": jm.plot.gather(gather, scanned(CLEAN))},
    )


def _top_spread() -> Report:
    """Report how the error in η of model 1 depends on the top event's spread and on holding t0.

    The paper gives neither.
    """
    tests = (CLEAN, *CORRELATED)
    # Each is (tests, 2), for vils and dix.
    free = {
        spread: np.array([_eta_errors(scanned(test, spread)) for test in tests])
        for spread in TOP_SPREADS
    }
    held = np.array([_eta_errors(scanned(test, hold_t0=True)) for test in tests])
    rows = [
        (test.label, *(_signed(errors[row]) for errors in (*free.values(), held)))
        for row, test in enumerate(tests)
    ]
    usual = free[spread_of(MODEL_1, TOP)]
    moves = np.abs(usual[1:] - usual[0])
    moves = moves[np.isfinite(moves).all(1)]
    notes = [
        "The bottom event's spread is 3 km throughout. The other tables use 2 km for the top.",
        f"At 2 km, the {len(moves)} time errors that both methods survive move η by a mean of "
        f"{moves[:, 0].mean():.3f} with vils, and {moves[:, 1].mean():.3f} with dix.",
        f"Holding t0 changes η by at most {np.nanmax(np.abs(held - usual)):.3f}.",
    ]
    header = ["time error", *(f"{spread:g} km" for spread in TOP_SPREADS), "2 km, t0 held"]
    title = "Model 1 against the top event's spread: the target's η less the true one, vils / dix"
    return Report(title, header, rows, notes)


def _eta_errors(events: jm.Table) -> list[float]:
    """The target's η less the true one in model 1, by VILS and by Dix."""
    found = [target_of(events, MODEL_1, method) for method in ("vils", "dix")]
    return [target["eta"] - true_target(MODEL_1)["eta"] for target in found]


def _signed(errors: np.ndarray) -> str:
    return " / ".join("no answer" if np.isnan(error) else f"{error:+.3f}" for error in errors)


def _from_times() -> Report:
    """Report the errors in model 1 when the methods get traced times, with no semblance scan.

    VILS then takes its slopes from the times.
    """
    rows = []
    for test in (CLEAN, *CORRELATED):
        times = traced(test)
        rows.append(
            (test.label, *(str(target_error(times, MODEL_1, method)) for method in METHODS))
        )
    return Report(
        "Model 1 from the times themselves: errors in the target's velocity (%) / η",
        ["time error", *METHODS],
        rows,
        ["With only these two events, exact takes the two upper layers for one."],
    )


def _model_3_values() -> Report:
    """Report the target's velocities and η in model 3 by each method, with no time error."""
    true, events = true_target(MODEL_3), scanned(ON_MODEL_3[0])
    targets = {"true": true} | {method: target_of(events, MODEL_3, method) for method in METHODS}
    rows = [
        (name, *(f"{value:.3f}" for value in found.values())) for name, found in targets.items()
    ]
    title = "Model 3 with no time error: the target's velocities (km/s) and η"
    return Report(title, ["method", *true], rows)
