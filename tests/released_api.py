"""The public names, signatures and flags, in a form that can be stored and compared."""

import dataclasses
import enum
import inspect
import re
import typing

import typer

import jaxmoveout as jm
from jaxmoveout.cli.main import app


def public_api():
    objects = {name: getattr(jm, name) for name in jm.__all__ if name != "plot"}
    objects |= {f"plot.{name}": getattr(jm.plot, name) for name in jm.plot.__all__}
    found = {}
    for name, one in objects.items():
        found |= _of_class(name, one) if inspect.isclass(one) else {name: _signature(one)}
    for name, command in typer.main.get_command(app).commands.items():
        callback = next(c.callback for c in app.registered_commands if c.callback.__name__ == name)
        declared = inspect.signature(callback).parameters
        found[f"jaxmoveout {name}"] = [_option(one, declared[one.name]) for one in command.params]
    return found


def _of_class(name, cls):
    if issubclass(cls, enum.Enum):
        found = {name: [f"{member.name}={member.value}" for member in cls]}
    elif issubclass(cls, BaseException):
        found = {name: [cls.__base__.__name__]}
    else:
        found = {name: _signature(cls)}
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for base in [base for base in cls.__mro__ if base.__module__.startswith("jaxmoveout")]:
        for key, member in vars(base).items():
            if key.startswith("_") or key in (*fields, *getattr(cls, "_fields", ())):
                continue
            found[f"{name}.{key}"] = _signature(member) if inspect.isfunction(member) else []
    return found


def _signature(function):
    words = []
    for one in inspect.signature(function).parameters.values():
        default = "" if one.default is one.empty else f"={one.default!r}"
        words.append(f"{one.name}{default} ({one.kind.description})")
    return words


def _option(option, parameter):
    """Its spellings, its default and its type, which holds any choices."""
    default = "" if parameter.default is parameter.empty else f"={parameter.default}"
    flags = [flag for flag in (*option.opts, *option.secondary_opts) if flag.startswith("-")]
    kind = re.sub(
        r"\b(typing|pathlib(\._local)?)\.", "", str(typing.get_args(parameter.annotation)[0])
    )
    return f"{'/'.join(flags) or parameter.name}{default} ({' '.join(_words(kind))})"


def _words(kind):
    """Pythons spell an optional type differently."""
    return [word for word in re.findall(r"\w+", kind) if word not in ("class", "Optional", "None")]
