"""Calling the user's `measure` on a batch, and holding it to the values that it first gave."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError
from dasksparse.graph.eager import Evaluator
from dasksparse.graph.input_files import came_from
from dasksparse.kernels.threads import one_blas_thread
from dasksparse.ops.ordering import reorder
from dasksparse.runtime.budget import Budget
from dasksparse.runtime.nested import on_this_thread
from dasksparse.studies.ensembles import files_of
from dasksparse.studies.experiments.skies import Batch

Values = dict[str, xr.DataArray]  # in memory, with the batch's dimension first
# How the note begins that an error gets on its way out of the user's code.
WHERE = "It was raised at "


@contextmanager
def users_code(where: Callable[[], str], budget: Budget) -> Iterator[None]:
    """Run the user's code on this thread alone. An error says `where` in the ensemble it was."""
    try:
        with on_this_thread(budget), one_blas_thread():
            yield
    except Exception as error:
        if not any(note.startswith(WHERE) for note in getattr(error, "__notes__", ())):
            error.add_note(f"{WHERE}{where()}.")
        raise


@dataclass(frozen=True)
class Measure:
    """A function of a batch, or a dict of functions of one sky."""

    function: Any
    dim: Hashable
    evaluator: Evaluator = field(default_factory=Evaluator)

    def __post_init__(self) -> None:
        several = isinstance(self.function, Mapping) and self.function
        if not all(map(callable, self.function.values() if several else [self.function])):
            raise DasksparseError(
                "measure is a function of a batch, or a dict of functions of one sky, not "
                f"{model.describe(self.function)}. It comes first: monte_carlo(measure, skies)."
            )

    def __call__(self, batch: Batch) -> Values:
        try:
            return self._values(batch)
        except Exception as error:
            refused = self._refused_files(batch, type(error))
            if refused and isinstance(error, DasksparseError):
                error.append(came_from(refused))
            elif refused:
                error.add_note(came_from(refused).strip())
            raise

    def _refused_files(self, batch: Batch, kind: type[Exception]) -> list[str]:
        """Return the files whose skies fail in this way by themselves, unless all of several do."""
        paths, refused = files_of(batch.coords.variables, self.dim), []
        for row, path in enumerate(paths):
            try:
                self._values(batch.isel({self.dim: [row]}))
            except kind:
                refused.append(str(path))
            except Exception:  # It does not take a batch of one.
                return []
        return [] if len(refused) == len(paths) > 1 else refused

    def _values(self, batch: Batch) -> Values:
        labels = batch.get_index(self.dim)
        found: Mapping[Any, Any]
        if isinstance(self.function, Mapping):
            batch = self._one_array(batch)
            found = {k: self._of_each_sky(k, each, batch) for k, each in self.function.items()}
        else:
            found = _by_name(self.function(batch))
        for each in found.values():
            model.check_unmixed(each)
        values = {name: self._labelled(name, each, batch, labels) for name, each in found.items()}
        values = _with_stokes(values)
        computed = self.evaluator.computed({name: each.variable for name, each in values.items()})
        return {
            name: each.copy(deep=False, data=computed[name].data) if name in computed else each
            for name, each in values.items()
        }

    def _one_array(self, batch: Batch) -> xr.DataArray:
        """Return the skies that functions of one sky get: in RING ordering, if they are maps."""
        if isinstance(batch, xr.Dataset):
            if len(batch) > 1:
                raise DasksparseError(
                    f"A dict of functions takes one array, and the skies are "
                    f"{model.describe(batch)}. Select one, or give one function of a batch."
                )
            (batch,) = batch.values()
        if "cells" in batch.dims and model.grid_of(batch).ordering != "RING":
            ring = reorder(batch, "RING")
            batch = ring.copy(deep=False, data=self.evaluator.computed({0: ring.variable})[0].data)
        core = [dim for dim in model.CORE_DIMS if dim in batch.dims]
        return batch.transpose(self.dim, ..., *core)

    def _of_each_sky(self, name: str, function: Any, batch: xr.DataArray) -> np.ndarray:
        results = []
        for label, sky in zip(batch.get_index(self.dim), batch.values, strict=True):
            try:
                results.append(_as_array(function(sky.copy())).copy())
            except Exception as error:
                error.add_note(f"{WHERE}{self.dim} {label}, by the function for {name!r}.")
                raise
            if results[-1].shape != results[0].shape:
                raise _changed(name, f"shape {results[0].shape}", f"{results[-1].shape}")
        values = np.stack(results)
        return values.astype(np.float64) if values.dtype.kind in "biu" else values

    def _labelled(self, name: Any, value: Any, batch: Batch, labels: Any) -> xr.DataArray:
        if not isinstance(name, str) or not name:
            raise DasksparseError(f"measure must name its values with text, not with {name!r}.")
        if isinstance(value, xr.Variable):
            value = xr.DataArray(value)
        elif not isinstance(value, xr.DataArray):
            value = self._bare(name, value, batch, len(labels))
        if value.sizes.get(self.dim) != len(labels):
            raise self._lacking(name, f"the sizes {dict(value.sizes)}", len(labels))
        if value.dtype.kind not in "biufc" or not value.size:
            raise DasksparseError(
                f"measure must return numbers, but {name!r} holds "
                f"{value.dtype if value.size else 'none'}."
            )
        own = value.indexes.get(self.dim)
        if own is not None and not own.equals(labels) and own.is_unique and set(own) == set(labels):
            value = value.sel({self.dim: labels})
        return value if value.dims[0] == self.dim else value.transpose(self.dim, ...)

    def _bare(self, name: str, value: Any, batch: Batch, count: int) -> xr.DataArray:
        """Label an array. One with the shape of the batch's maps or coefficients is such."""
        value = value if hasattr(value, "dask") else _as_array(value)
        if value.shape[:1] != (count,):
            raise self._lacking(name, f"the shape {value.shape}", count)
        if isinstance(batch, xr.DataArray) and batch.dims[0] == self.dim and is_field(batch):
            attrs = model.attrs_of(batch, "nside", "ordering", "frame")
            if value.shape == batch.shape:
                return xr.DataArray(value, batch.coords, batch.dims, attrs=attrs)
            if value.shape[1:] == (batch.sizes.get("cells"),):
                one = batch.isel(dict.fromkeys(set(batch.dims[1:]) - {"cells"}, 0), drop=True)
                return xr.DataArray(value, one.coords, one.dims, attrs=attrs)
        axes = [f"{name}_{letter}" for letter in "ijklmnopq"[: value.ndim - 1]]
        return xr.DataArray(value, dims=(self.dim, *axes))

    def _lacking(self, name: str, found: str, count: int) -> DasksparseError:
        return DasksparseError(
            f"measure must return a value for each of the {count} skies of its batch, along "
            f"{self.dim!r} or the first axis, but {name!r} has {found}. Leave out what is "
            "the same for all, and do not reduce over the skies: monte_carlo does that. For a "
            "function of one sky, give {'name': function}."
        )


def _with_stokes(values: Values) -> Values:
    """Put I, Q, U along `stokes` if other values have other fields, as a fit does."""
    fields = {
        k: set(each.indexes["field"]) for k, each in values.items() if "field" in each.indexes
    }
    stokes = [name for name, labels in fields.items() if labels <= {"I", "Q", "U"}]
    if len(stokes) == len(fields):
        return values
    return values | {name: values[name].rename(field="stokes") for name in stokes}


def is_field(value: xr.DataArray) -> bool:
    """Return whether it holds maps or coefficients."""
    return "cells" in value.dims or {"ell", "m"} <= set(value.dims)


def _as_array(value: Any) -> np.ndarray:
    """Masked entries become NaN."""
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value * 1.0, np.nan)
    return np.asarray(value)


def _by_name(result: Any) -> Mapping[Any, Any]:
    if isinstance(result, Mapping) and result:
        return result
    if result is None or isinstance(result, Mapping | tuple):
        raise DasksparseError(
            "measure must return a DataArray, a Dataset or a dict of arrays, not "
            f"{'a tuple' if isinstance(result, tuple) else 'nothing'}."
        )
    return {getattr(result, "name", None) or "value": result}


def as_first(values: Values, first: Values) -> dict[str, np.ndarray]:
    """Return the values as arrays in the layout of `first`, or refuse them if they cannot be."""
    if values.keys() != first.keys():
        raise _changed("The result", f"the values {list(first)}", f"{list(values)}")
    return {name: _like(name, values[name], each) for name, each in first.items()}


def _like(name: str, value: xr.DataArray, first: xr.DataArray) -> np.ndarray:
    sizes = [dict(list(each.sizes.items())[1:]) for each in (first, value)]
    if sizes[0] != sizes[1]:
        raise _changed(repr(name), f"the sizes {sizes[0]}", f"{sizes[1]}")
    if not np.can_cast(value.dtype, first.dtype, "same_kind"):
        raise _changed(repr(name), f"the type {first.dtype}", f"{value.dtype}")
    for dim in first.dims[1:]:
        ours, theirs = first.indexes.get(dim), value.indexes.get(dim)
        if ours is None or theirs is None or ours.equals(theirs):
            continue
        if not ours.is_unique or set(ours) != set(theirs):
            raise _changed(repr(name), f"the labels {list(ours[:4])} along {dim!r}", "others")
        value = value.sel({dim: ours})
    return value.variable.transpose(*first.dims).values.astype(first.dtype, copy=False)


def _changed(what: str, before: str, now: str) -> DasksparseError:
    return DasksparseError(
        f"{what} had {before} for the first skies, and now has {now}. measure must return the same "
        "for every sky: use fixed bins, or pad with zeros."
    )
