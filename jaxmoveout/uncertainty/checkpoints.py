"""Finished chunks of an ensemble on disk, named for the job that they belong to.

An ensemble inverts many noisy copies of the data, its realizations. A chunk is a range of them.
"""

import contextlib
import hashlib
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxmoveout._version import __version__
from jaxmoveout.base.files import PathLike, make_folder, replacing
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.solver.fitter import Fits


class Checkpoints:
    """A folder of one job's finished chunks, each in a file that is named for a hash of the job."""

    def __init__(self, folder: PathLike, job: PyTree) -> None:
        leaves, structure = jax.tree.flatten(job)
        digest = hashlib.sha256((__version__ + re.sub(r" at 0x\w+", "", repr(structure))).encode())
        for leaf in map(np.asarray, leaves):
            digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
        self.folder, self.job = Path(folder), digest.hexdigest()[:24]
        make_folder(folder)

    def finished(self, realizations: int) -> Iterator[tuple[range, Fits]]:
        """Yield the range and the fits of each stored chunk that lies within so many realizations.

        Chunks may have any length, since a machine with other cores cuts the job differently.
        """
        for path in sorted(self.folder.glob(f"{self.job}-*.npz")):
            if match := re.fullmatch(r"\w+-(\d+)-(\d+)", path.stem):
                chunk = range(int(match[1]), int(match[2]))
                if chunk.stop <= realizations and (fits := self._load(chunk)):
                    yield chunk, fits

    def _load(self, chunk: range) -> Fits | None:
        """Read a chunk's fits; None if its file is missing or damaged."""
        try:
            with self._path(chunk).open("rb") as file, np.load(file) as stored:
                return Fits(*(stored[name] for name in Fits._fields))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, chunk: range, fits: Fits) -> None:
        with replacing(self._path(chunk)) as temporary, temporary.open("wb") as file:
            np.savez(file, **fits._asdict())

    def _path(self, chunk: range) -> Path:
        return self.folder / f"{self.job}-{chunk.start}-{chunk.stop}.npz"


def discard(folder: PathLike, job: str) -> None:
    """Remove one job's chunks, and the folder if that empties it."""
    for path in [*Path(folder).glob(f"{job}-*.npz"), *Path(folder).glob(f".{job}-*.tmp")]:
        path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        Path(folder).rmdir()
