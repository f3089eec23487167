"""Ensembles as netCDF."""

import errno
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.files import PathLike, replacing
from jaxmoveout.uncertainty.statistics import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray


def write_ensemble(path: PathLike, dataset: "xarray.Dataset") -> None:
    """Write what `ensemble` returns as netCDF 4."""
    # Through memory, since HDF5 can crash the process when a disk fills under it.
    content = dataset.to_netcdf(engine="h5netcdf")
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def read_ensemble(path: PathLike) -> "xarray.Dataset":
    """Read an ensemble whole, and close its file."""
    import xarray

    try:
        dataset = xarray.load_dataset(Path(path), engine="h5netcdf")
    except (OSError, ValueError) as error:
        missing = getattr(error, "errno", None) == errno.ENOENT
        cause = "there is no such file" if missing else "it is damaged, or is not netCDF 4"
        raise InputError(f"cannot read {path}: {cause}") from None
    if "format_version" not in dataset.attrs or "value" not in dataset:
        raise InputError(f"{path} is not a jaxmoveout ensemble")
    if dataset.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(f"a later jaxmoveout wrote {path}; upgrade to read it")
    return dataset
