"""Writing a file so that it appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxmoveout.base.errors import InputError

PathLike = str | os.PathLike


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path that takes the place of ``path`` once the block has succeeded."""
    target = Path(path).resolve()
    check_writable(path)
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        cause = error.strerror or str(error)
        raise InputError(f"cannot write {path}: {cause}; no earlier file was changed") from None
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Raise `InputError` if no file can be written at ``path``, so that a job can fail early."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {Path(path).parent}")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: no permission for its folder")


def make_folder(path: PathLike) -> None:
    """Make a folder and any missing parents, or raise `InputError`."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
