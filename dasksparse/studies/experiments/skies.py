"""The skies of an experiment: an ensemble, or a function that makes a batch from its numbers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dasksparse import checks, model
from dasksparse.errors import DasksparseError
from dasksparse.graph.arguments import check_not_empty
from dasksparse.graph.blocks import lazy
from dasksparse.graph.chunking import copied
from dasksparse.graph.eager import Evaluator, values_of
from dasksparse.graph.steps import Cuts
from dasksparse.studies import simulation
from dasksparse.studies.ensembles import doubt_repeats

Batch = xr.DataArray | xr.Dataset
# The variable that stands for a DataArray in a Dataset.
_LONE = "_sky"


def as_dataset(batch: Batch) -> xr.Dataset:
    model.check_unmixed(batch)
    return batch if isinstance(batch, xr.Dataset) else batch.to_dataset(name=_LONE)


def like(dataset: xr.Dataset, original: Batch) -> Batch:
    """Undo `as_dataset`."""
    return dataset if isinstance(original, xr.Dataset) else dataset[_LONE].rename(original.name)


@dataclass(frozen=True)
class Skies:
    """What a worker needs to make any batch. The arrays of an ensemble come to it apart."""

    dim: Hashable
    labels: xr.Dataset  # the coordinates along `dim`
    # Makes a batch from its labels, and from the blocks of the ensemble's arrays.
    make: Callable[..., Batch]

    @property
    def count(self) -> int:
        return self.labels.sizes[self.dim]

    def batch(self, span: slice, *blocks: np.ndarray) -> Batch:
        return self.make(self.labels.isel({self.dim: span}), *blocks)

    def named(self, span: slice) -> str:
        """Return the realizations in a span, and their files, as a message names them."""
        labels = self.labels.isel({self.dim: span})
        first, last = labels[self.dim].values[[0, -1]]
        if span.stop - span.start > 1:
            words = f"{self.dim} {first} to {last}"
        else:
            words = f"{self.dim} {first}"
        if "file" in labels.coords:
            words += f" ({' to '.join(dict.fromkeys(labels['file'].values[[0, -1]]))})"
        return words


def skies_of(
    skies: Any, realizations: Any, dim: Hashable
) -> tuple[Skies, list[xr.Variable], dict[str, Any]]:
    """Return the skies, the lazy arrays that their batches are cut from, and attrs to pass on."""
    if isinstance(skies, xr.DataArray | xr.Dataset):
        return _of_ensemble(skies, realizations, dim)
    if not callable(skies):
        raise DasksparseError(
            "skies is an ensemble, as from simulate, open_map or as_map, or a function from "
            f"realization numbers to a batch, not {model.describe(skies)}."
        )
    if realizations is None:
        raise DasksparseError("A function as skies needs realizations=, the number to make.")
    labels = xr.Dataset(coords={dim: simulation.numbers_of(realizations)})
    doubt_repeats(labels, dim)
    return Skies(dim, _compact(labels, dim), Maker(skies, dim)), [], {}


def _of_ensemble(
    ensemble: Batch, realizations: Any, dim: Hashable
) -> tuple[Skies, list[xr.Variable], dict[str, Any]]:
    if dim not in ensemble.dims or dim in model.CORE_DIMS:
        others = [each for each in ensemble.dims if each not in model.CORE_DIMS]
        way = f"Give dim={others[0]!r}" if others else "Give several skies"
        raise DasksparseError(f"The skies do not run along {dim!r}. {way}.")
    check_not_empty(ensemble)
    count = ensemble.sizes[dim]
    if realizations is not None:
        count = checks.integer("realizations of this ensemble", realizations, 1, count)
    dataset = as_dataset(ensemble)
    dataset = dataset if dim in dataset.coords else dataset.assign_coords({dim: dataset[dim]})
    along = {name: each for name, each in dataset.variables.items() if dim in each.dims}
    arrays = {
        name: each
        for name, each in along.items()
        if name in dataset.data_vars or each.chunks is not None or each.ndim > 1
    }
    labels = xr.Dataset(coords=dataset.drop_vars(arrays).coords)
    labels = labels.drop_vars(set(labels.coords) - set(along)).isel({dim: slice(count)})
    doubt_repeats(labels, dim)
    fixed = dataset.drop_dims([dim])
    fixed = fixed.assign({name: each.variable.compute() for name, each in fixed.items()})
    layouts = {name: (each.dims, each.attrs) for name, each in arrays.items()}
    name = (ensemble.name,) if isinstance(ensemble, xr.DataArray) else None
    cutter = _Cutter(fixed, layouts, set(dataset.coords), name)
    sources = [xr.Variable(each.dims, lazy(each)) for each in arrays.values()]
    return Skies(dim, _compact(labels, dim), cutter), sources, model.attrs_of(ensemble, "seed")


def _compact(labels: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Return the labels with consecutive numbers as a range, which every worker then gets."""
    numbers = labels[dim]
    if numbers.dtype != np.int64 or not (np.diff(numbers.values) == 1).all():
        return labels
    index = pd.RangeIndex(numbers.values[0], numbers.values[-1] + 1)
    return labels.assign_coords({dim: (dim, index, numbers.attrs)})


def blocks_in(sources: Sequence[xr.Variable], dim: Hashable, spans: Sequence[slice]) -> list[Any]:
    """Compute now the blocks that the batch of each span is made from."""
    cut = [
        copied(each, {**dict.fromkeys(each.dims, -1), dim: Cuts((span.start,), span.stop)})
        for span in spans
        for each in sources
    ]
    blocks = iter(values_of(cut))
    return [[next(blocks) for _ in sources] for _ in spans]


@dataclass(frozen=True)
class _Cutter:
    """Labels the blocks of an ensemble as the ensemble is labelled."""

    fixed: xr.Dataset  # all that does not run along the ensemble
    layouts: Mapping[Hashable, tuple[Any, Any]]  # the dims and attrs of each array
    coords: set[Hashable]
    name: tuple[Hashable] | None  # of a DataArray, which may be None

    def __call__(self, labels: xr.Dataset, *blocks: np.ndarray) -> Batch:
        variables = {
            name: xr.Variable(dims, block, attrs)
            for (name, (dims, attrs)), block in zip(self.layouts.items(), blocks, strict=True)
        }
        batch = self.fixed.assign_coords(labels.coords).assign(variables)
        batch = batch.set_coords(self.coords & set(variables))
        return batch if self.name is None else batch[_LONE].rename(*self.name)


@dataclass(frozen=True)
class Maker:
    """Calls the user's function for a batch, and checks what it returns."""

    function: Callable[[np.ndarray], Any]
    dim: Hashable
    evaluator: Evaluator = field(default_factory=Evaluator)

    def __call__(self, labels: xr.Dataset) -> Batch:
        numbers = labels[self.dim].values
        batch = self.function(numbers.copy())
        if not isinstance(batch, xr.DataArray | xr.Dataset) or self.dim not in batch.dims:
            raise DasksparseError(
                f"The function of the skies must return a DataArray or a Dataset along "
                f"{self.dim!r}, not {model.describe(batch)}. For an array of maps, return "
                f"as_map(array, ordering='RING', dims={self.dim!r})."
            )
        if batch.sizes[self.dim] != numbers.size:
            raise DasksparseError(
                f"The function of the skies was given {numbers.size} numbers, and returned "
                f"{batch.sizes[self.dim]} skies. Return one for each number."
            )
        dataset = as_dataset(batch)
        own = dataset.indexes.get(self.dim)
        if own is not None and own.is_unique and set(own) == set(numbers):
            dataset = dataset.sel({self.dim: numbers})
        values = self.evaluator.computed({k: each.variable for k, each in dataset.items()})
        return like(dataset.assign(values).assign_coords(labels.coords), batch)


def check_follows_numbers(first: Batch, again: Batch, last: Batch | None, dim: Hashable) -> None:
    """Refuse a function whose skies are not fixed by their numbers, or do not depend on them.

    `first` and `again` are from two calls with the same numbers, and `last` from one with others.
    """
    way = "Seed each sky by its number, as with np.random.default_rng([seed, number])."
    if not _are_close(first, again, dim):
        raise DasksparseError(
            "The function of the skies gave other skies when it was given the same numbers again. "
            f"Workers could then draw the same ones, and no job could be resumed. {way}"
        )
    within = _are_close(first.isel({dim: [0]}), first.isel({dim: [1]}), dim)
    if within or (last is not None and _are_close(first, last, dim)):
        raise DasksparseError(
            f"The function of the skies gave the same skies for different numbers. {way} With "
            "simulate, pass realizations=numbers."
        )


def _are_close(first: Batch, second: Batch, dim: Hashable) -> bool:
    others = as_dataset(second)
    for name, array in as_dataset(first).items():
        if dim in array.dims and array.dtype.kind in "biufc":
            ours, theirs = (np.nan_to_num(each.values * 1.0) for each in (array, others[name]))
            spread = max(ours.std(), 1e-6 * np.abs(ours).max())
            if ours.shape != theirs.shape or np.abs(ours - theirs).max() > 1e-5 * spread:
                return False
    return True
