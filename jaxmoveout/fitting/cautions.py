"""What to know before trusting a fit: whether it converged, and whether it explains its data."""

import numpy as np

from jaxmoveout.data.coherence import Coherence
from jaxmoveout.data.datasets import Dataset, unused_columns
from jaxmoveout.data.picks import PICKS
from jaxmoveout.data.rows import Rows
from jaxmoveout.data.wells import CONTACT_TOLERANCE, depths_under
from jaxmoveout.earth.model import all_interfaces, named_media, written_fields
from jaxmoveout.earth.surfaces import broadcast_interface
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.survey import midpoints, survey_positions
from jaxmoveout.media.moduli import SPLITTING_MARGIN
from jaxmoveout.numerics.status import Status
from jaxmoveout.parameters.naming import flatten, key, splines_of
from jaxmoveout.parameters.summary import row_groups
from jaxmoveout.posterior.feasibility import STRETCH
from jaxmoveout.search.stages import barrier_heights
from jaxmoveout.solver.linearization import Linear
from jaxmoveout.solver.objective import Misfit
from jaxmoveout.solver.stopping import Outcome, highest_likely_chi2

OPTIMIZER_ADVICE = {
    Outcome.STEP_LIMIT: "the optimizer ran out of steps; raise `max_steps`, or change its rate",
    Outcome.STALLED: "the optimizer stopped short of a minimum; change its rate, or fit without it",
}
UNLIKELY = 4.0  # standard deviations, beyond which a residual or a shared error is reported
NOTICEABLE_SHIFT = 0.002  # of a depth: a smaller effect of migration is not reported
NORMAL_MEDIAN = 0.6745  # the median size of a standard normal number
# A model that has only these numbers looks the same along every azimuth.
WITHOUT_DIRECTION = (
    *("vp0", "vs0", "epsilon", "delta", "gamma", "kz", "datum"),
    *("depth", "azimuth", "tilt_azimuth", "origin"),
)


def convergence_cautions(result: Result, by_optimizer: bool) -> list[str]:
    """Sentences on why a fit did not converge, and what to try; none if it did.

    ``by_optimizer`` says that an optax optimizer took the steps, in place of Levenberg-Marquardt.
    """
    if result.converged:
        return []
    if by_optimizer and result.status in OPTIMIZER_ADVICE:
        return [f"The fit did not converge: {OPTIMIZER_ADVICE[result.status]}."]
    cautions = [f"The fit did not converge: {result.status.advice}."]
    cautions += _blocking_rows(result) if result.status == Outcome.STALLED else []
    smooth = setup_of(result.problem).resolved.smoothing
    rough = ", ".join(name for name in splines_of(result.problem.names) if name not in smooth)
    advice = "Nodes that few rays touch can stop a fit; smooth {} with a prior on its curvature."
    return cautions + [advice.format(rough)] * bool(rough)


def other_cautions(result: Result) -> list[str]:
    """The cautions on a fit's data, residuals, bounds and resolution.

    Those on convergence, on the overall misfit and on other minima are made elsewhere.
    """
    problem, errors = result.problem, result.feasibility
    synthetic = "The data of {} are synthetic: they are the starting model's own predictions."
    datasets = setup_of(problem).datasets
    cautions = [synthetic.format(dataset.table.source) for dataset in datasets if dataset.synthetic]
    for table, dataset in zip(result.residuals, datasets, strict=True):
        measured = np.isfinite(dataset.observed).any(0)
        lost = np.flatnonzero(measured & (table["status"] != "ok"))
        for row in lost[:1]:
            cause = f"{table.place(row)}: {table['status'][row]}"
            cautions.append(f"{len(lost)} row(s) have no ray; the first is {cause}.")
        if dataset.kind:
            cautions += [*dataset.table.notes, *unused_columns(dataset.table)]
            cautions += _migration_caution(result, dataset)
            cautions += dataset.kind.doubts(result.model, dataset.table)
            cautions += _assumed_azimuth(result, dataset)
        sizes = np.nan_to_num(np.abs([table[column] for column in dataset.columns]))
        # The largest of n Gaussian residuals is about √(2·ln n), so the threshold grows with n.
        threshold = max(UNLIKELY, np.ceil(np.sqrt(2 * np.log(sizes.size)) + 0.3))
        if sizes.max() > threshold:
            column, row = np.unravel_index(sizes.argmax(), sizes.shape)
            cautions.append(
                f"{(sizes > threshold).sum()} residual(s) exceed {threshold:g} sigma; the worst is "
                f"{dataset.columns[column]} at {table.place(int(row))} ({sizes.max():.3g} sigma)."
            )
    lower, upper = problem.bounds
    bounded = np.flatnonzero(np.minimum(result.x - lower, upper - result.x) < 1e-9)
    for name in row_groups(np.array(problem.names)[bounded].tolist()):
        cautions.append(f"{name} lies on a bound, so its error is one-sided.")
    cautions += _limits_reached(result) + _absent_layers(result) + _short_fields(result)
    if errors.unresolved:
        cautions.append(
            "Unresolved values depend on the start, and the data say nothing of them. Hold some, "
            "give priors, or add a well; feasibility names the directions that are open."
        )
    weakest = errors.weakest(1) if (errors.std > 3 * np.abs(errors.scale)).any() else []
    cautions += [
        f"The weakest direction is the {direction}."
        for direction in weakest
        if direction.startswith(STRETCH)
    ]
    return cautions + errors.trade_offs + setup_of(problem).assumptions


def _assumed_azimuth(result: Result, data: Dataset) -> list[str]:
    """A caution if rows with no ``line_azimuth`` were taken along +x, and that can matter."""
    unstated = np.isnan(np.asarray(data.table.get("line_azimuth", np.nan), float))
    assumed = {
        name: rows
        for name, values in data.values.items()
        if data.kind and data.kind.column(name).along_line
        if (rows := unstated & np.isfinite(values)).any()
    }
    if not assumed or not _depends_on_azimuth(result):
        return []
    rows = np.flatnonzero(np.any(list(assumed.values()), 0))
    return [
        f"{len(rows)} row(s) have no line_azimuth, so their {' and '.join(assumed)} is taken along "
        f"+x; the first is {data.table.place(rows[0])}."
    ]


def _migration_caution(result: Result, data: Dataset) -> list[str]:
    """A caution on how wrong the depths would be, if picks of times alone were in fact migrated.

    Such picks look like a horizon, and most horizons come from migrated sections. In homogeneous
    rock, let a plane have the dip θ and the depth z if its times are taken as unmigrated. If they
    are in fact migrated, its dip θ′ and depth z′ follow from

        tan θ′ = sin θ,    z′ = z·cos θ

    The largest z − z′ under the picks is reported, if it exceeds the fraction `NOTICEABLE_SHIFT` of
    z.
    """
    if data.kind is not PICKS or data.columns != ("tau0",) or data.synthetic:
        return []
    assert isinstance(data.source, Rows)
    worst, interfaces = (0.0, 0.0, 0.0), all_interfaces(result.model)
    for index in np.unique(data.source.route.reflector):
        xy = np.asarray(data.source.keys)[:2, data.source.route.reflector == index]
        patch = broadcast_interface(interfaces[index], xy.shape[1]).at(xy)
        dip = np.arctan(np.hypot(*np.asarray(patch.slope)))
        shift = np.abs(np.asarray(patch.depth)) * (1 - np.cos(dip))
        worst = max(worst, (shift.max(), dip[shift.argmax()], float(patch.depth[shift.argmax()])))
    shift, dip, depth = worst
    if shift <= NOTICEABLE_SHIFT * abs(depth):
        return []
    return [
        f"The times of {data.table.source} are taken as unmigrated. If they were picked on a "
        f"migrated section, depths are up to {1000 * shift:.0f} m too great, where the dip is "
        f"{np.degrees(dip):.0f}°; give them as migrated_t0 then, or with `horizon`."
    ]


def _depends_on_azimuth(result: Result) -> bool:
    """Whether the fitted model varies with azimuth, or its free parameters could make it so."""
    layout, values = flatten(result.model)
    names = [*result.problem.names, *np.array(layout.names)[values != 0].tolist()]
    return any(key(name) not in WITHOUT_DIRECTION for name in names)


def _short_fields(result: Result) -> list[str]:
    """A caution for each fitted field whose layer reaches more than a cell above or below its
    nodes.

    A field is a 3D spline that varies one rock parameter within a layer. Its nodes are placed once,
    from the starting model, and a fit may move a layer beyond them.
    """
    setup, cautions = setup_of(result.problem), []
    points = [
        midpoints(dataset.table)
        for dataset in setup.datasets
        if dataset.kind and dataset.kind.positions
    ]
    if not setup.resolved.random_fields or not points:
        return []
    model, xy = result.model, np.hstack(points)
    depths = depths_under(model, *xy[:, :: 1 + xy.shape[1] // 2000])
    for n, layer in enumerate(model.layers, 1):
        top, bottom = np.percentile(depths[n - 1], 1), np.percentile(depths[n], 99)
        for name, field in written_fields(layer).items():
            low, high = field.ranges[2] + field.cells[2] * np.array([-1, 1])
            is_short = top < low or (layer.bottom is not None and bottom > high)
            name = f"layer{n}.field.{name}"
            if is_short and field.shape[2] > 1 and name in setup.resolved.random_fields:
                cautions.append(
                    f"The nodes of {name} span z = {field.z_range[0]:.3g} to "
                    f"{field.z_range[1]:.3g} km, and its layer reaches beyond them. The field "
                    "cannot vary with depth there, which no error covers; fit again from a start "
                    "with the fitted velocities."
                )
    return cautions


def _absent_layers(result: Result) -> list[str]:
    """A caution for each layer that is pinched out under all the data.

    No datum depends on such a layer or its bottom, so a fit cannot give it a thickness.
    """
    model, setup = result.model, setup_of(result.problem)
    placed = [
        (dataset, residuals["status"] == "ok")
        for dataset, residuals in zip(setup.datasets, result.residuals, strict=True)
        if dataset.kind and dataset.kind.positions
    ]
    if not placed or not model.layers:
        return []
    tables = [dataset.table for dataset, _ in placed]
    x, y = np.hstack([survey_positions(tables, slice(None)), *map(midpoints, tables)])
    thickness = np.diff(np.maximum.accumulate(depths_under(model, x, y)), axis=0).max(1)
    # Rays may reach a layer to the side of the survey. A reflection from its bottom shows that.
    reflecting = {
        reflector
        for dataset, has_ray in placed
        if isinstance(dataset.source, Rows) and dataset.source.kind.rough_picks
        for reflector in np.unique(dataset.source.route.reflector[has_ray]).tolist()
    }
    return [
        f"layer{n} is absent under all the data, since its bottom is nowhere under its top. A fit "
        "cannot open a layer that is pinched out; if it should be there, start it with some "
        "thickness."
        for n in (1 + np.flatnonzero(thickness <= CONTACT_TOLERANCE)).tolist()
        if n not in reflecting
    ]


def _limits_reached(result: Result) -> list[str]:
    """A caution for each fitted medium that lies at a limit of physical rock, such as that of
    elastic stability, and for each whose S1 and S2 velocities nearly coincide along its x3 axis.
    """
    heights = barrier_heights(setup_of(result.problem).system, result.x[None])[0]
    cautions = []
    for name, barriers in zip(
        named_media(result.model) if heights.size else (), heights.T, strict=True
    ):
        if barriers[:SPLITTING_MARGIN].any():
            cautions.append(
                f"{name} lies at the edge of physical rock, so its errors are one-sided. "
                "The data ask for more; a prior on its anisotropy would hold it back."
            )
        if barriers[SPLITTING_MARGIN]:
            cautions.append(
                f"S1 and S2 all but coincide along the axis of {name}, so its errors may mislead."
            )
    return cautions


def _blocking_rows(result: Result) -> list[str]:
    """For a stalled fit, a caution on the row whose ray vanishes first along the next step."""
    setup, x = setup_of(result.problem), result.x[None]
    system, observed, measured = setup.system, setup.observed[None], setup.objective.noise.used
    step = setup.fitter.first_step(x, observed).trial - x
    for fraction in 1e-6, 1e-4, 1e-2:
        with np.errstate(all="ignore"):  # predicting alone would have to compile another program
            _, (status,), _, (admissible,) = system.linearize(x + fraction * step, observed)[:4]
        if not admissible:
            break
        for dataset, codes in zip(setup.datasets, system.split(status * measured), strict=False):
            for datum in np.flatnonzero(codes)[:1]:
                place = dataset.table.place(datum % dataset.table.rows)
                why = Status(int(codes[datum]))
                return [f"The ray of {place} is about to vanish ({why.label}); try leaving it out."]
    return []


def other_branches(setup: Setup, x: np.ndarray, fitted: Linear) -> list[str]:
    """A caution if tracing the fitted model anew gives other arrivals than the fit followed.

    A fit keeps each ray on its branch, which a search from scratch may not find. ``fitted`` holds
    the predictions and rays with which the fit ended, at the parameter vector x. An arrival differs
    if the new ray fails, or changes a datum by 1 % of its standard deviation.
    """
    if all(rays is None for rays in fitted.rays):
        return []
    with np.errstate(all="ignore"):
        fresh = setup.system.linearize(x[None], setup.observed[None])
    same = (fresh.status == 0) & (np.abs(fresh.values - fitted.values) < 0.01 * setup.sigma)
    other = ~same[0] & (fitted.status[0] == 0) & setup.objective.noise.used
    for dataset, differs in zip(setup.datasets, setup.system.split(other), strict=False):
        if (rows := np.unique(np.flatnonzero(differs) % dataset.table.rows)).size:
            return [
                f"The fit followed {len(rows)} ray(s) onto a branch that tracing the fitted model "
                "anew does not give, so it has several arrivals; "
                f"see {dataset.table.place(rows[0])}."
            ]
    return []


def judge_misfit(setup: Setup, misfit: Misfit, freedom: int) -> tuple[float, list[str], list[str]]:
    """Test a fit's χ², and return the factor on its errors with two lists of cautions.

    The first list is on a poor fit, and the second on residuals that are coherent: alike from one
    position to the next along the survey.

    The factor is √(χ²/freedom) where χ² is far above its expected range for ``freedom`` degrees of
    freedom, and otherwise 1. Thousands of loose priors would hide a misfit, so the measured data
    are judged alone too, and the larger factor counts. A robust loss discounts outliers, so there
    χ² is taken from the median size of the residuals.
    """
    measured = setup.objective.robust & np.ravel(misfit.noise.used)
    errors, count = np.where(measured, misfit.errors[0], np.nan), max(int(measured.sum()), 1)
    tests = [(misfit.cost[0], max(freedom, 1)), (misfit.terms[0, measured].sum(), count)]
    failed = [(cost / dof, cost, dof) for cost, dof in tests if cost > highest_likely_chi2(dof)]
    _, chi2, dof = max(failed, default=(0, 0, 1))
    if failed and setup.objective.loss != "squares":
        chi2, dof = count * (np.nanmedian(np.abs(errors)) / NORMAL_MEDIAN) ** 2, count
    scale = float(np.sqrt(chi2 / dof)) if chi2 > highest_likely_chi2(dof) else 1.0
    scaled = (
        f"χ² = {chi2:.4g} is too large for the data's standard deviations: the model does not "
        f"explain the data. The errors are scaled by √({chi2:.4g}/{dof}) = {scale:.3g}."
    )
    outliers = "The model does not explain some of the data, which the loss discounts."
    poor = [scaled if scale > 1 else outliers] * bool(failed)
    if not poor and np.abs(misfit.amplitudes).max(initial=0) > UNLIKELY:
        poor.append(
            "The residuals follow a trend that is too large for the times' shared error: the model "
            "does not explain the moveout, and its errors are understated."
        )
    by_dataset = zip(setup.datasets, setup.system.split(errors), strict=False)
    patterns = sorted(pattern for pair in by_dataset for pattern in Coherence().patterns(*pair))
    coherent = [
        f"The residuals are coherent along the survey, most of all {worst.words}. The model lacks "
        "structure there, and no error bar covers that."
        for worst in patterns[-1:]
    ]
    return scale, poor, coherent
