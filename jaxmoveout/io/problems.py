"""A problem straight from its files."""

from collections.abc import Mapping
from typing import Literal

from jaxmoveout.base.files import PathLike
from jaxmoveout.gathers.picking import picks_from_events
from jaxmoveout.inverse.problem import Problem
from jaxmoveout.io.constraint_reader import parse_constraints
from jaxmoveout.io.model_reader import parse_model
from jaxmoveout.io.tables import is_events, read_table
from jaxmoveout.io.toml_text import read_toml


def read_problem(
    model: PathLike,
    *tables: PathLike,
    noise: str | Mapping[str, float | str] | None = None,
    objective: Literal["joint", "rebuilt"] = "joint",
    loss: Literal["squares", "huber", "cauchy"] = "squares",
    keys_only: bool = False,
    from_north: bool = False,
) -> Problem:
    """A `Problem` from a model file, with its constraints, and tables.

    Events from `scan` become P picks, as by `picks_from_events`. The other options are those of
    `Problem` and `read_table`.
    """
    file = read_toml(model)
    start = parse_model(file)
    data = [read_table(path, keys_only=keys_only, from_north=from_north) for path in tables]
    data = [picks_from_events(table) if is_events(table) else table for table in data]
    constraints = parse_constraints(file, start)
    return Problem(
        start, *data, constraints=constraints, noise=noise, objective=objective, loss=loss
    )
