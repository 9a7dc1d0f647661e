"""From coefficients to values at any points."""

from typing import Any

import numpy as np
import xarray as xr

from dasksparse import quantities
from dasksparse.aliases import Numbers
from dasksparse.errors import DasksparseError, brief
from dasksparse.graph import blocks, sizing
from dasksparse.graph.arguments import alm_blocks
from dasksparse.graph.blocks import apply
from dasksparse.graph.chunking import chunked
from dasksparse.graph.steps import Role
from dasksparse.kernels.transforms import fields
from dasksparse.model import Labels
from dasksparse.ops import matching, pairs
from dasksparse.ops.spin import by_spin, each_field


def evaluate(
    alm: xr.DataArray, theta: Numbers, phi: Numbers, *, lonlat: bool = False, scalar: bool = False
) -> xr.DataArray:
    """The field at any points, along a dimension `point`.

    Parameters
    ----------
    alm : DataArray
        Coefficients. T, E, B along `field` give I, Q, U, or the pair that `analyze` noted.
    theta, phi : array_like or Quantity
        Colatitude and longitude, by default in radians. They broadcast, and may be a mesh.
    lonlat : bool
        Take them as longitude and latitude, by default in degrees, as healpy does.
    scalar : bool
        Evaluate E and B as scalars.

    Returns
    -------
    DataArray
        Lazy values along `point`. A mesh keeps its shape, with the dimensions of a DataArray or
        else `point_0`, `point_1` and so on.

    Examples
    --------
    Y_10 at the two poles is ±√(3/4π):

    >>> dipole = dsp.from_healpy(np.array([0, 1, 0], complex))
    >>> dsp.evaluate(dipole, [0, np.pi], [0, 0]).values.round(4)
    array([ 0.4886, -0.4886])
    """
    variable, labels = alm_blocks(alm)
    matching.check_free(labels, "point")
    theta, phi, mesh = _on_mesh(theta, _paired(theta, phi))
    theta, phi = _points(theta, phi, lonlat)
    numbered = [f"point_{axis}" for axis in range(theta.ndim)] if theta.ndim > 1 else ["point"]
    dims = [*map(str, mesh.dims)] or numbered
    matching.check_free(labels, *dims)
    lmax = variable.sizes["ell"] - 1
    points = [chunked(xr.Variable("point", each.ravel()), {}) for each in (theta, phi)]

    def transform(part: xr.Variable, spin: int) -> list[xr.Variable]:
        part = blocks.fit_lead(part, theta.size, 2 if spin else 1)
        size = sizing.alm_bytes(lmax) * (3 if theta.size <= fields.FEW_POINTS else 12)
        threads = sizing.field_threads("Evaluation", part, size + 64 * theta.size)
        options: dict[str, Any] = {"spin": spin, "threads": threads}
        return [
            apply(
                _evaluate,
                part,
                *points,
                core=["point"],
                name="evaluate",
                role=Role.COSTLY,
                **options,
            )
        ]

    (values,), labels = by_spin(
        transform, variable, labels, pairs.in_coefficients(labels, scalar), lmax=lmax
    )
    data = values.data.reshape(*values.shape[:-1], *theta.shape)
    out = labels.array(data, "values", dict.fromkeys(dims), long_name="field")
    return out.assign_coords({dim: mesh[dim].variable for dim in mesh.indexes}).assign_coords(
        theta=(dims, theta, {"long_name": "colatitude", "units": "rad"}),
        phi=(dims, phi, {"long_name": "longitude", "units": "rad"}),
    )


def _evaluate(
    alm: np.ndarray, theta: np.ndarray, phi: np.ndarray, spin: int, threads: int
) -> np.ndarray:
    def one(index: tuple) -> list[np.ndarray]:
        return [fields.evaluate(alm[index], theta, phi, threads, spin)]

    return each_field(one, alm.shape[:-2], 2 if spin else 1)[0]


def checked_angles(name: str, values: Any, units: str) -> np.ndarray:
    """Return finite angles in these units, which plain numbers are taken to have."""
    values = quantities.converted(name, values, units)
    try:
        angles = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        angles = np.array(np.nan)
    if not angles.size or not np.isfinite(angles).all():
        raise DasksparseError(f"{name} must be finite numbers, not {brief(values)}.")
    return angles


def _paired(first: Any, second: Any) -> Any:
    """The second coordinates of the points, in the order of the first."""
    if not all(isinstance(each, xr.DataArray) and each.ndim == 1 for each in (first, second)):
        return second
    if first.dims != second.dims and first.indexes and second.indexes:
        raise DasksparseError(
            f"The two coordinates run along {first.dims[0]!r} and {second.dims[0]!r}. Give them "
            "along one dimension, with an entry for each point."
        )
    if not second.indexes and second.size == 1:
        return second
    return matching.aligned("The second coordinate", second, {}, Labels.of(first))


def _on_mesh(first: Any, second: Any) -> tuple[Any, Any, xr.DataArray]:
    """Return the coordinates, matched by label if they are a labelled mesh, and that mesh."""
    labelled = [each for each in (first, second) if isinstance(each, xr.DataArray)]
    mesh = max(labelled, key=np.ndim, default=xr.DataArray())
    if mesh.ndim < 2:
        return first, second, xr.DataArray()

    def laid_out(each: Any) -> Any:
        if not isinstance(each, xr.DataArray):
            if np.ndim(each) and np.shape(each) != mesh.shape:
                raise DasksparseError(f"Give both coordinates as DataArrays along {mesh.dims}.")
            return each
        if not set(each.dims) <= set(mesh.dims):
            raise DasksparseError(f"The two coordinates run along {mesh.dims} and {each.dims}.")
        each = matching.aligned("A coordinate", each, mesh.sizes, Labels.of(mesh))
        return xr.DataArray(each.variable.set_dims(dict(mesh.sizes)))

    return laid_out(first), laid_out(second), mesh


def _points(first: Any, second: Any, lonlat: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the colatitudes and longitudes in radians, in one shape."""
    first, second = (
        np.atleast_1d(checked_angles("The coordinates", each, "deg" if lonlat else "rad"))
        for each in (first, second)
    )
    try:
        first, second = np.broadcast_arrays(first, second)
    except ValueError:
        sizes = [" × ".join(map(str, each.shape)) for each in (first, second)]
        raise DasksparseError(
            f"The two coordinates have {sizes[0]} and {sizes[1]} values. Give one of each for "
            "every point, as np.meshgrid does for a grid."
        ) from None
    if lonlat and abs(second).max() > 90:
        raise DasksparseError(
            f"Latitudes run from −90° to 90°, and one is {second.flat[abs(second).argmax()]:g}°. "
            "Give the longitudes first, and then the latitudes."
        )
    theta, phi = (np.radians(90 - second), np.radians(first)) if lonlat else (first, second)
    if theta.min() < 0 or theta.max() > np.pi:
        raise DasksparseError(
            "Colatitudes run from 0 to π. For longitude and latitude (−90 to 90) in degrees, "
            "pass lonlat=True."
        )
    return theta.copy(), phi.copy()
