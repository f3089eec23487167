"""Ctrl-C and SIGTERM, sent to real commands."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from common import REFERENCE, command
from numpy.testing import assert_allclose
from traces import gather, hyperbola, scan

import jaxmoveout as jm

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the signals are those of POSIX")
COUNT = 300
# The progress bar is drawn only on a terminal, and these make rich take the pipe for one.
TERMINAL = dict(FORCE_COLOR="1", TTY_COMPATIBLE="1", TTY_INTERACTIVE="1", TERM="xterm")


@pytest.fixture(scope="module")
def cmps(tmp_path_factory):
    path, one = tmp_path_factory.mktemp("cmps") / "cmps.sgy", gather(hyperbola(1.0, 2.0), noise=0.1)
    jm.write_gathers(path, [replace(one, cdp=k + 1, x=0.025 * k) for k in range(COUNT)])
    return path


def interrupted(folder, words, signals, finished=3, **environment):
    """The exit code, output and errors of a scan that gets signals once its bar shows a count."""
    # A shell starts background jobs with Ctrl-C ignored, and a child would inherit that.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    log, deadline = folder.with_suffix(".log"), time.monotonic() + 120
    with log.open("w") as errors:
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxmoveout", "scan", *words],
            cwd=folder,
            env=os.environ | TERMINAL | environment,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
        )
    signal.signal(signal.SIGINT, earlier)

    def count():
        return max(map(int, re.findall(r"(\d+)/\d+", log.read_text(errors="replace"))), default=-1)

    try:
        while count() < finished:
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.01)
        for number in signals:
            process.send_signal(number)
            time.sleep(0.002)
        out, _ = process.communicate(timeout=60)
    finally:
        process.kill()
    assert "Traceback" not in log.read_text()
    return process.returncode, out, log.read_text()


def read_unfinished(path, total):
    with pytest.warns(jm.InputWarning, match=f"is unfinished.* of {total} gathers") as caught:
        table = jm.read_table(path)
    count = len(np.unique(table["cdp"]))
    assert 3 <= count < total and f"after {count} of" in str(caught[0].message)
    return table


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signals", "expected"), [([signal.SIGINT], 130), ([signal.SIGTERM] * 2, 143)]
)
def test_an_interrupted_scan_saves_its_finished_cmps(cmps, tmp_path, signals, expected):
    code, _, err = interrupted(tmp_path, [cmps, "-o", "events.csv", "--su", "su.par"], signals)
    assert code == expected and "events.csv is marked as unfinished" in err
    assert [path.name for path in tmp_path.iterdir()] == ["events.csv"]
    events = read_unfinished(tmp_path / "events.csv", COUNT)
    assert (np.diff(events["cdp"]) > 0).all()
    assert_allclose(events["x"], 0.025 * (events["cdp"] - 1), atol=1e-6)
    assert_allclose(events["vnmo"], scan(jm.read_gathers(cmps)[0])["vnmo"][0], rtol=1e-4)


@pytest.mark.slow
def test_an_interrupted_rtm_scan_prints_its_finished_gathers(tmp_path):
    ps, rtm = tmp_path / "ps.sgy", tmp_path / "rtm.sgy"
    layout = "--up", "SV", "--x=-0.4:0.4:0.04", "--offsets=-1.24:1.28:0.04", "--dt", 0.004
    assert command("synth", REFERENCE / "vti_converted.toml", *layout, "-o", ps).code == 0
    where = "--x", 0, "--offsets", 0, "--time", 1.4
    assert command("resort", ps, "--to", "rtm", *where, "-o", rtm).code == 0
    (one,) = jm.read_gathers(rtm)
    copies = [replace(one, cdp=k, rtm=one.rtm._replace(reflector=k)) for k in range(1, 901)]
    jm.write_gathers(rtm, copies)
    code, out, err = interrupted(tmp_path, [rtm], [signal.SIGTERM])
    assert code == 143 and "marked as unfinished" in err
    (tmp_path / "times.csv").write_text(out)
    assert_allclose(read_unfinished(tmp_path / "times.csv", 900)["vrtm"], scan(one)["vrtm"][0])


def test_an_interrupt_while_compiling_changes_no_file_and_leaves_no_temporary_one(cmps, tmp_path):
    (tmp_path / "events.csv").write_text("earlier")
    words, store = [cmps, "-o", "events.csv"], str(tmp_path / "store")
    code, _, _ = interrupted(tmp_path, words, [signal.SIGTERM], 0, JAXMOVEOUT_CACHE=store)
    assert code == 143 and (tmp_path / "events.csv").read_text() == "earlier"
    left = {path.name for path in tmp_path.rglob("*") if path.suffix != ".program"}
    assert left <= {"events.csv", "store"}


def test_a_timer_that_an_interrupt_strands_does_not_delay_the_exit(cmps, monkeypatch):
    """JAX starts one as it looks for devices, too briefly for a test to aim a signal at."""
    timer = threading.Timer(60, lambda: None)

    def start_and_stop(*_, **__):
        timer.start()
        assert callable(signal.getsignal(signal.SIGTERM))  # or the signal would end the tests
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(jm, "scan", start_and_stop)
    assert command("scan", cmps).code == 143
    timer.join(5)
    assert not timer.is_alive()


@pytest.mark.quick
def test_a_command_restores_the_handlers_and_runs_in_any_thread():
    numbers = signal.SIGINT, signal.SIGTERM
    earlier = [*map(signal.getsignal, numbers)]
    assert command("--version").code == 0
    assert [*map(signal.getsignal, numbers)] == earlier
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(command, "--version").result().code == 0
