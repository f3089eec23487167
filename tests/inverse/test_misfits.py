"""Fits that end, and that admit a misfit."""

import re
import signal
import subprocess
import sys
from importlib import resources

import numpy as np
import pytest
from common import PAPERS_NOISE, command
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.base import display
from jaxmoveout.base.errors import Interrupted
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.search.multistart import Progress

DEMO = resources.files("jaxmoveout.cli") / "demo_files"
START = jm.Model([jm.Layer(jm.Isotropic(2.2, 1.0), jm.Plane(0.9))])
HELD = jm.Constraints(fixed=["layer1.vs0"])
X = np.linspace(-3, 3, 120)


def line(delay, seed=0, loss="squares"):
    """Picks of a flat reflector, with noise of one σ and a ``delay`` in σ."""
    noise = np.random.default_rng(seed).standard_normal((2, len(X)))
    values = dict(tau0=0.5 + 0.001 * (noise[0] + delay), vnmo=2 + 0.02 * noise[1])
    picks = jm.Table(values, x=X, y=0.0, reflector=1, mode="P", line_azimuth=0.0)
    return jm.Problem(START, picks, constraints=HELD, noise="tau0=0.001,vnmo=0.02", loss=loss)


def test_a_misfit_scales_the_errors_and_is_placed():
    problem = line(20 * np.exp(-(((X - 1.5) / 0.3) ** 2)))
    with pytest.warns(jm.InputWarning, match="errors are scaled.*no error bar covers"):
        result = jm.invert(problem)
    scale = np.sqrt(result.chi2 / result.freedom)
    assert result.error_scale == pytest.approx(scale) and scale > 3
    plain = jm.feasibility(problem, result.model)
    assert_allclose(result.covariance, scale**2 * plain.covariance, rtol=1e-6)
    assert result.depth(1, 0.0, 0.0)[1] == pytest.approx(scale * plain.std[1])
    low, high = map(float, re.search(r"tau0 .* x = (\S+) to (\S+) km", str(result)).groups())
    assert 1.2 < low < 1.5 < high < 1.8


def test_noise_that_is_only_larger_than_stated_is_not_called_coherent():
    with pytest.warns(jm.InputWarning, match="errors are scaled"):
        result = jm.invert(line(3 * np.random.default_rng(99).standard_normal(len(X))))
    assert "coherent" not in str(result)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_scales_the_errors_by_the_noise_and_not_by_its_outliers(loss):
    outliers = 300.0 * (np.arange(len(X)) % 20 == 0)
    with pytest.warns(jm.InputWarning, match="which the loss discounts"):
        assert jm.invert(line(outliers, loss=loss)).error_scale == 1
    table = setup_of(line(outliers)).datasets[0].table
    understated = jm.Problem(START, table, constraints=HELD, noise="tau0=2e-4,vnmo=4e-3", loss=loss)
    with pytest.warns(jm.InputWarning, match="errors are scaled"):
        assert jm.invert(understated).error_scale == pytest.approx(5, rel=0.15)


def test_good_fits_keep_their_errors_and_a_faint_pattern_is_only_noted():
    for seed in range(20):
        result = jm.invert(line(0.0, seed))
        assert result.error_scale == 1 and "coherent" not in str(result)
    result = jm.invert(line(1.0 * np.sin(3 * X)))
    assert result.error_scale == 1 and "coherent" in str(result)


@pytest.mark.quick
def test_a_fit_that_cannot_go_on_ends_on_its_flat_cost():
    """The datum asks for a = −1, and has no value under a = 0."""
    data = jm.Measurements(lambda m: m["a"] + 0 * m["a"] ** 1.5, -1.0, 0.1)
    with pytest.warns(jm.InputWarning, match="did not converge"):
        result = jm.invert(jm.Problem(dict(a=1.0), data))
    assert result.status == jm.Outcome.STALLED and result.chi2 == pytest.approx(100, abs=0.3)
    assert (result.history < 100.3).sum() < 20


def demo_problem():
    return jm.read_problem(DEMO / "start.toml", DEMO / "picks.csv", noise=PAPERS_NOISE)


def test_the_search_keeps_to_its_budget_and_reports_its_best(monkeypatch, capsys):
    monkeypatch.setattr(display, "PATIENCE", 0.0)
    monkeypatch.setattr(display, "PAUSE", 0.0)
    whole = jm.invert(demo_problem())
    shown = re.findall(r"the best χ² so far is (\S+)", capsys.readouterr().err)
    assert (np.diff(np.array(shown, float)) <= 0).all()
    assert float(shown[-1]) == pytest.approx(whole.chi2, abs=0.3)
    short = jm.invert(demo_problem(), search_steps=20, progress=False)
    assert 20 <= len(short.history) < 30 < len(whole.history) and short.converged
    assert "used up `search_steps`" in str(short) and "used up" not in str(whole)
    with pytest.raises(jm.InputError, match="cannot be negative"):
        jm.invert(demo_problem(), search_steps=-1)


@pytest.mark.parametrize("steps", [1, 40])
def test_an_interrupt_carries_a_whole_model_whatever_the_stage(monkeypatch, steps):
    record = Progress.record

    def interrupted(self, *arguments):
        record(self, *arguments)
        if len(self.history) >= steps:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "record", interrupted)
    with pytest.raises(Interrupted) as caught:
        jm.invert(demo_problem())
    top, deep = (layer.bottom.depth for layer in caught.value.partial.model.layers)
    assert 0.5 < top < deep < 4


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_best_model_as_unfinished_beside_an_earlier_one(tmp_path, number):
    """Adam's tiny steps keep the fit going, and its first line of progress comes at once."""
    script = "from jaxmoveout.base import display; display.PATIENCE = 0\n"
    # A test run in the background inherits an ignored SIGINT.
    script += "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += "from jaxmoveout.cli.main import main; main()"
    jm.write_model(tmp_path / "start.toml", START, jm.Constraints(prior={"layer1.vp0": 0.3}))
    (tmp_path / "wells.csv").write_text("well_x,well_y,reflector,depth\n0,0,1,1.0\n")
    (tmp_path / "out.toml").write_text("an earlier result")
    words = [sys.executable, "-c", script, "invert", "start.toml", "wells.csv", "-o", "out.toml"]
    words += ["--optimizer", "adam", "--learning-rate", "1e-7", "--max-steps", "1000000"]
    with subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert "so far" in process.stderr.readline()
        process.send_signal(number)
        assert "marked as unfinished" in process.stderr.read()
    assert process.returncode == 128 + number
    assert len(list(tmp_path.iterdir())) == 4
    assert (tmp_path / "out.toml").read_text() == "an earlier result"
    with pytest.warns(jm.InputWarning, match="is unfinished"):
        saved = jm.read_problem(tmp_path / "out.unfinished.toml", tmp_path / "wells.csv")
    assert saved.observed.tolist() == [1.0, 2.2] and saved.sigma[1] == 0.3
    assert saved.model.layers[0].bottom.depth == pytest.approx(0.9, abs=0.01)


def test_depths_are_not_ok_after_a_fit_that_did_not_converge(tmp_path):
    jm.write_model(start := tmp_path / "start.toml", START.with_layer(0, vp0=6.0), HELD)
    jm.write_table(picks := tmp_path / "picks.csv", setup_of(line(0.0)).datasets[0].table)
    words = "invert", start, picks, "--depths", tmp_path / "depths.csv"
    run = command(*words, "--max-steps", 1)
    assert run.code == 1 and "raise --max-steps" in run.out
    assert "step-limit" in (status := jm.read_table(words[-1])["status"]) and "ok" not in status
