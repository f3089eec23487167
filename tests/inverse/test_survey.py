"""Large splines: sparse normal equations, smoothing, and depths with errors."""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pytest
from common import central_differences, command
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import NdBSpline

import jaxmoveout as jm
from jaxmoveout.inverse import system
from jaxmoveout.inverse.problem import setup_of

SIGMA = dict(tau0=0.002, p1=0.002, p2=0.002, w11=0.004, w12=0.003, w22=0.004)
HELD = jm.Constraints(fixed=["*.vs0"], prior={"*.curvature": 0.3})
RANGE = (-1.25, 1.25)


def earth(relief=1.0, factor=1.0):
    x, y = np.meshgrid(*[np.linspace(*RANGE, 11)] * 2, indexing="ij")
    shapes = [0.06 * np.sin(1.3 * x + n) * np.cos(1.1 * y - n) for n in (0, 2)]
    return jm.Model(
        [
            jm.Layer(jm.Isotropic(factor * v, v / 2), jm.Spline(z + relief * shape, RANGE, RANGE))
            for v, z, shape in zip((2.0, 2.8), (0.7, 1.4), shapes, strict=True)
        ]
    )


@pytest.fixture(scope="module")
def exact():
    x, y = np.meshgrid(*[np.linspace(*RANGE, 18)] * 2)
    return jm.predict(earth(), dict(x=x, y=y, reflector=[[[1]], [[2]]], mode="P"))


def noisy(picks, seed):
    rng = np.random.default_rng(seed)
    values = {n: picks[n] + std * rng.standard_normal(picks.rows) for n, std in SIGMA.items()}
    return jm.Table(picks, **values, **{f"sigma_{name}": std for name, std in SIGMA.items()})


@pytest.mark.quick
@given(st.integers(4, 9), st.integers(4, 9), st.integers(0, 99))
def test_a_spline_is_scipys_with_its_edges_mirrored_through_the_last_node(rows, columns, seed):
    rng = np.random.default_rng(seed)
    controls = rng.uniform(1, 2, (rows, columns))
    knots = np.arange(-3.0, rows + 3), np.arange(-3.0, columns + 3)
    expected = NdBSpline(knots, np.pad(controls, 1, "reflect", reflect_type="odd"), 3)
    xy = np.r_[rng.uniform(0, 1, (30, 2)), [[0, 0], [1, 1]]] * [rows - 1, columns - 1]
    spline = jm.Spline(controls, (0, rows - 1), (5, 5 + (columns - 1) / 2))
    assert_allclose(jm.interface_depth(spline, xy[:, 0], 5 + xy[:, 1] / 2), expected(xy))


@pytest.mark.parametrize("azimuth", [None, 35.0])
def test_the_curvature_prior_holds_the_second_derivatives_at_the_nodes(azimuth):
    x, y = np.meshgrid(np.linspace(0, 2, 5), np.linspace(0, 1.5, 7), indexing="ij")
    bottom = jm.Spline(1 + 0.1 * x**2 + 0.03 * x * y - 0.2 * y**2, (0, 2), (0, 1.5), azimuth)
    model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), bottom)])
    problem = jm.Problem(model, dict(well_x=0, well_y=0, reflector=1, depth=1), constraints=HELD)
    expected = np.repeat([0.2, 0.03, -0.4], [3 * 7, 5 * 7, 5 * 5]) / 0.3
    assert_allclose(problem.residuals(problem.start)[1:], expected, atol=1e-10)


@pytest.mark.slow
def test_both_branches_of_a_ray_give_derivatives_to_their_own_controls():
    ends = dict(sx=[-1.0, 0.0, -2.0], sy=[0.2, 0.0, 1.0], rx=[0.9, 0.5, -1.0], ry=0.0)
    times = jm.Table(ends, reflector=[[1], [2]], down="P", up="SV")
    problem = jm.Problem(earth(), times)
    directions = np.random.default_rng(0).standard_normal((len(problem.start), 3))
    expected = central_differences(
        lambda step: np.asarray(problem.residuals(problem.start + directions @ step)), np.zeros(3)
    )
    found = np.asarray(problem.jacobian(problem.start))
    assert_allclose(found @ directions, expected, atol=1e-5)
    assert np.count_nonzero(found, axis=1).max() <= 4 + 3 * 16


def test_a_splines_jacobian_under_jit_and_vmap_is_its_basis():
    """At a node the weights are 1/6, 4/6 and 1/6 each way, and x is in tenths of the depth."""
    level = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Spline(np.ones((5, 5)), (0, 4), (0, 4)))])
    well = dict(well_x=2.0, well_y=1.0, reflector=1, depth=1.0, sigma_depth=0.1)
    problem = jm.Problem(level, well, constraints=jm.Constraints(free=["layer1.bottom"]))
    found = jax.jit(jax.vmap(problem.jacobian))(np.outer([1, 1.2], problem.start))
    expected = np.outer([0, 1, 4, 1, 0], [1, 4, 1, 0, 0]).ravel() / 36
    assert_allclose(found[:, 0], [expected, expected], atol=1e-14)


@pytest.mark.slow
def test_sparse_and_dense_give_one_fit_with_one_set_of_errors(exact):
    """With a dipping plane, a tie, a prior, a robust loss, gaps in the data, a null direction."""
    start = earth(0.0)
    start = jm.Model([*start.layers, jm.Layer(jm.Isotropic(3.0, 1.5), jm.Plane(2.0, 3.0, 40.0))])
    picks = noisy(exact, 0)
    picks["w12"][::3] = np.nan
    wells = dict(well_x=[0, 1, 0, 1], well_y=[0, 0, 1, 1], reflector=3, depth=[2, 2.1, 2.1, 2.21])
    held = jm.Constraints(
        fixed=["*.vs0"],
        prior={"*.curvature": 0.3, "layer1.vp0": (2.01, 0.01)},
        ties={"layer2.vp0": "1.4 * layer1.vp0"},
    )

    def fit():
        return jm.invert(jm.Problem(start, picks, wells, constraints=held, loss="huber"))

    sparse = fit()
    with mock.patch.object(system, "MOST_DENSE_ENTRIES", np.inf):
        dense = fit()
    assert setup_of(sparse.problem).system.large and not setup_of(dense.problem).system.large
    assert sparse.unresolved == dense.unresolved == ["layer3.vp0"]
    assert (sparse.freedom, sparse.chi2) == pytest.approx((dense.freedom, dense.chi2))
    for name in "values", "std", "singular_values", "resolution", "frechet":
        expected = getattr(dense.feasibility, name)
        assert_allclose(getattr(sparse.feasibility, name), expected, atol=1e-7, rtol=1e-6)
    for reflector in 2, 3:
        expected = dense.derived(
            lambda m, n=reflector: jm.interface_depth(m.layers[n - 1].bottom, 0.3, -0.4)
        )
        assert_allclose(sparse.depth(reflector, 0.3, -0.4), expected, rtol=1e-6)


@pytest.mark.slow
def test_depth_errors_cover_the_truth_68_percent_of_the_time(exact):
    truth, (x, y) = earth(), np.random.default_rng(1).uniform(-1.2, 1.2, (2, 40))
    expected = [jm.interface_depth(layer.bottom, x, y) for layer in truth.layers]
    scores = []
    for seed in range(60):
        result = jm.invert(jm.Problem(earth(0.0, 1.1), noisy(exact, seed), constraints=HELD))
        depth, std = result.depth([[1], [2]], x, y)
        assert result.converged and result.cautions == [] and std.max() < 0.005
        scores.append((depth - expected) / std)
    # The velocities' error is common to all depths, so the seeds count for more than the points.
    assert np.mean(np.abs(scores) < 1) == pytest.approx(0.68, abs=0.06)


@pytest.mark.slow
def test_a_large_ensemble_confirms_its_linearized_errors(exact):
    problem = jm.Problem(earth(), noisy(exact, 0), constraints=HELD)
    found = jm.ensemble(problem, 30, progress=False)
    assert found["converged"].all() and len(str(jm.summarize(found)).splitlines()) < 10
    assert_allclose(found["linear_std"], jm.feasibility(problem).std)
    assert np.median(found["std"] / found["linear_std"]) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_command_builds_splines_from_their_spacing_in_map_coordinates(exact, tmp_path):
    layer = '[[layer]]\nvp0 = {}\nvs0 = 1.0\nfree = ["vp0"]\nbottom = {{ spacing = 0.25 }}\n'
    start, picks, points = (tmp_path / name for name in ("s.toml", "p.csv", "at.csv"))
    start.write_text(layer.format(2.3) + layer.format(2.5))
    table = noisy(exact, 0)
    jm.write_table(picks, jm.Table(table, x=table["x"] + 500, y=table["y"] + 6000))
    points.write_text("x,y\n500.3,5999.6\n501,6001\n")
    fitted, depths, maps = (tmp_path / name for name in ("f.toml", "d.csv", "m.png"))
    outputs = "-o", fitted, "--depths", depths, "--at", points, "--maps", maps
    run = command("invert", start, picks, *outputs)
    assert run.code == 0 and len(run.out.splitlines()) < 12 and maps.stat().st_size > 50_000
    assert "nodes)" in run.out and "A curvature of 0 ± 0.5 per km is assumed" in run.out
    assert jm.read_constraints(fitted).prior["layer2.bottom.curvature"] == 0.5
    wells = jm.read_table(depths)
    expected = [jm.interface_depth(one.bottom, [0.3, 1], [-0.4, 1]) for one in earth().layers]
    assert (np.abs(wells["depth"] - np.ravel(expected)) < 4 * wells["sigma_depth"]).all()
    assert_allclose(jm.predict(jm.read_model(fitted), wells)["depth"], wells["depth"])


def test_slack_priors_do_not_hide_a_misfit_of_the_data():
    level = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Spline(np.ones((12, 12))))])
    wells = dict(well_x=0.5, well_y=0.5, reflector=1, depth=[0.9, 1.1], sigma_depth=0.02)
    with pytest.warns(jm.InputWarning, match="χ² = 50 is too large"):
        jm.invert(jm.Problem(level, wells, constraints=HELD))


@pytest.mark.quick
def test_a_turned_spline_is_the_same_surface_seen_from_turned_axes():
    plain, (cos, sin) = earth().layers[0].bottom, (np.cos(0.5), np.sin(0.5))
    turned, (u, v) = replace(plain, x_azimuth=np.degrees(0.5)), np.array([[0.3, -2], [0.7, 0.1]])
    found = jm.interface_depth(turned, cos * u - sin * v, sin * u + cos * v)
    assert_allclose(found, jm.interface_depth(plain, u, v))


@pytest.mark.slow
def test_an_oblique_line_gets_a_row_of_nodes_along_it_and_says_so(tmp_path):
    """The truth is a polynomial in the distance s along the line, so it uses no turned spline."""
    cos, sin, s = np.cos(np.radians(20)), np.sin(np.radians(20)), np.linspace(0, 3, 30)
    table = [[1.0, 0.2 * sin, -0.03 * sin**2], [0.2 * cos, -0.06 * sin * cos, 0], [0, 0, 0]]
    table[2][0] = -0.03 * cos**2
    truth = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Polynomial(np.array(table)))])
    picks = jm.predict(truth, dict(x=s * cos, y=s * sin, reflector=1, mode="P"))
    start = jm.Model([jm.Layer(jm.Isotropic(2.3, 1.0), jm.SplineSpacing(0.3))])
    result = jm.invert(jm.Problem(start, picks, constraints=HELD))
    bottom, inner = result.model.layers[0].bottom, s[3:-5]
    assert bottom.spline.shape[1] == 1 and bottom.x_azimuth == pytest.approx(20)
    assert "line of azimuth 20°, so no dip across it" in result.cautions[-1]
    depth, std = result.depth(1, np.r_[inner * cos, 0], np.r_[inner * sin, 2])
    assert_allclose(depth[:-1], 1 + 0.2 * inner - 0.03 * inner**2, atol=1e-3)
    assert np.isfinite(std[:-1]).all() and np.isinf(std[-1])
    jm.write_model(tmp_path / "m.toml", result)
    assert jm.read_model(tmp_path / "m.toml").layers[0].bottom.x_azimuth == bottom.x_azimuth


@pytest.mark.slow
def test_an_ensembles_start_may_have_other_nodes_than_the_truth(exact):
    start = earth().with_layer(0, bottom=jm.Plane(0.8))
    start = start.with_layer(1, bottom=jm.Spline(np.full((3, 4), 1.5), (-2, 2), (-2, 2)))
    problem = jm.Problem(earth(), noisy(exact, 0), constraints=HELD)
    found = jm.ensemble(problem, 2, start=start, progress=False)
    assert found["converged"].all()
    assert_allclose(np.unique(found["start"].round(9)), [0.8, 1.5, 2.0, 2.8])


@pytest.mark.quick
def test_what_would_be_lost_or_meaningless_is_refused_before_any_work(tmp_path):
    start, picks, out = tmp_path / "s.toml", tmp_path / "p.csv", tmp_path / "out.csv"
    start.write_text("[[layer]]\nvp0 = 2.0\nvs0 = 1.0\nkx = 0.1\nbottom = { spacing = 0.5 }\n")
    picks.write_text("x,y,reflector,mode,tau0\n500,6000,1,P,0.5\n")
    runs = {
        "two outputs": command("invert", start, picks, "-o", out, "--depths", out),
        "write origin = [500.000, 6000.000]": command("invert", start, picks),
        "no bottom": command("grid", start, "--x=0", "--y=0", "--z=0:1:1", "-o", tmp_path / "g.nc"),
    }
    assert [text for text, run in runs.items() if run.code != 2 or text not in run.err] == []
