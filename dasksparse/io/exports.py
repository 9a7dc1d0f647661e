"""Results in the formats that other programs read."""

import os

import xarray as xr
from numpy.typing import DTypeLike

from dasksparse import model
from dasksparse.errors import DasksparseError, Option
from dasksparse.formats.file_job import FileJob
from dasksparse.formats.fits import export as fits
from dasksparse.formats.fits.draft import local
from dasksparse.formats.text.csv import is_csv, table_of, write_csv
from dasksparse.store.writer import identity_of


def export(
    obj: xr.DataArray | xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    dtype: DTypeLike | None = None,
) -> None:
    """Write maps or coefficients as FITS that healpy and Fortran HEALPix read, or values as CSV.

    In FITS, a map keeps its ordering, and NaN becomes UNSEEN. A `field` dimension becomes the
    columns of a map, or the HDUs of coefficients. Tasks write in PATH.partial, so on a cluster
    every worker must see its directory. The files get their names when all are complete. After an
    interruption, exporting the same object to the same place resumes the work.

    A CSV file has a row for each field of a fit or a study, with its labels and its single values,
    such as λ, the sparsity and the errors. For a spectrum, it has a row for each degree too.

    Parameters
    ----------
    obj : DataArray or Dataset
        For FITS, a map, coefficients, or a Dataset that holds one of the two.
    path : path
        One that ends in .csv gives CSV, and any other FITS, with gzip for .gz. Dimensions or
        coordinates in the name of a FITS file give one for each label, as in
        ``"fit_{realization:04d}.fits"``. ``{file}`` is the input's name, without its suffix.
    overwrite : bool
        Replace files that exist.
    dtype : {"float32", "float64"}, optional
        For FITS. By default a float32 map stays so, and all else is float64.

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = dsp.regularize(dsp.simulate(np.ones(9), realizations=2, seed=0), lam=2)
    >>> dsp.export(fit, "fit_{realization}.fits")
    >>> sorted(path.name for path in Path().glob("fit_*"))
    ['fit_0.fits', 'fit_1.fits']
    >>> dsp.export(fit[["lam", "degrees_kept"]], "table.csv")
    >>> print(Path("table.csv").read_text())
    realization,lam,degrees_kept
    0,2.0,6
    1,2.0,6
    """
    model.check_unmixed(obj)
    if is_csv(path):
        if dtype is not None:
            raise DasksparseError(Option("dtype"), " is for FITS. A CSV file has all the digits.")
        table = table_of(obj)
        write_csv(lambda: table, FileJob(path, *identity_of(table), overwrite=overwrite))
        return
    array = fits.map_or_coefficients(obj)
    identity, contents = identity_of(array.to_dataset(name="_values"))
    identity |= {"dtype": str(dtype), "its attrs": str(model.attrs_of(array, "units", "frame"))}
    with FileJob(local(path), identity, contents, overwrite=overwrite) as job:
        job.complete(lambda: fits.write(array, path, job, dtype))
