"""Messages name Python arguments in Python, and flags in the commands."""

import re
from pathlib import Path

import numpy as np
import pytest
import segyio
from common import command
from traces import gather, hyperbola
from typer.main import get_command

import jaxmoveout as jm
from jaxmoveout.cli.common import as_flags
from jaxmoveout.cli.main import app

pytestmark = pytest.mark.quick


def test_an_error_names_the_argument_or_the_flag(tmp_path):
    np.savez(path := tmp_path / "g.npz", data=np.ones((4, 9)), offsets=np.arange(4.0), dt=0.002)
    with pytest.raises(jm.InputError, match='say `units="km"` or `units="m"`$'):
        jm.read_gathers(path)
    assert command("scan", path).err.endswith("say --units km or --units m\n")


def test_a_warning_names_the_argument_or_the_flag(tmp_path):
    jm.write_gathers(path := tmp_path / "g.sgy", [gather(hyperbola(1.0, 2.0))])
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        file.header[0] = {segyio.TraceField.TraceIdentificationCode: 25}
    with pytest.warns(jm.InputWarning, match='`headers={"trid": 0}` ignores them'):
        jm.read_gathers(path)
    said = command("scan", path, "--t0", 9).err
    assert "--header trid=0 ignores them" in said and "`" not in said


def test_backticks_in_the_users_own_names_are_left_alone():
    message = "cannot read a`b`.csv: unknown mode '`p`'"
    assert as_flags(message) == message


def test_every_argument_in_a_message_stands_for_a_flag_that_exists():
    commands = get_command(app).commands.values()
    flags = {flag for one in commands for option in one.params for flag in option.opts}
    named = set()
    for path in Path(jm.__file__).parent.rglob("*.py"):
        code = re.sub(r'(?s:""".*?""")|# .*', "", path.read_text("utf-8"))
        named |= {as_flags(f"`{name}`") for name in re.findall(r"`(\w+)[`=]", code)}
    assert {"--bin", "--header", "--dt"} <= named <= flags
