"""Writing the arrays of an ensemble, as a fold.

A batch writes the chunks that lie inside it. Its piece of a longer chunk, such as one of spectra,
goes up the tree until a node has the whole. The state is those pieces, and the checksums so far.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from dasksparse import model
from dasksparse.graph import layers, steps
from dasksparse.graph.blocks import batch_length
from dasksparse.graph.chunking import chunked, layout_of
from dasksparse.graph.folds import Fold, Reduction
from dasksparse.graph.layers import Call
from dasksparse.graph.nodes import State, span_of
from dasksparse.graph.parts import is_block
from dasksparse.graph.steps import Cuts, Index, Layout
from dasksparse.jobs.outputs import Output, Target
from dasksparse.kernels.statistics import witness
from dasksparse.runtime.records import Workspace


def dimension_to_split(outputs: Mapping[str, Output]) -> Hashable | None:
    """Return the dimension along which the outputs have the most blocks, if any has several."""
    counts = [
        (len(cuts), dim)
        for each in outputs.values()
        for dim, cuts in layout_of(each.values).items()
        if dim not in model.OF_ONE_SKY and len(cuts) > 1
    ]
    return max(counts, key=lambda count: count[0], default=(0, None))[1]


def along(outputs: Mapping[str, Output], dim: Hashable) -> dict[str, Output]:
    """Return the outputs that are in several blocks along `dim`."""
    blocks = {name: layout_of(each.values).get(dim, ()) for name, each in outputs.items()}
    return {name: each for name, each in outputs.items() if len(blocks[name]) > 1}


def writing(outputs: Mapping[str, Output], dim: Hashable, workspace: Workspace) -> Fold:
    """Return the fold that writes these outputs."""
    batches = _batches([each.values for each in outputs.values()], dim)
    writer = _Writer({name: each.target for name, each in outputs.items()}, dim, batches, workspace)
    pieces = {name: chunked(each.values, writer.pieces(name)) for name, each in outputs.items()}
    written = {
        name: _for_each_block("write", each, partial(writer.write, name))
        for name, each in pieces.items()
        if writer.fits_in_batch(name)
    }
    states = _for_each_batch("batch", pieces | written, writer, writer.of_batch)
    seen = {name: _for_each_block("witness", each, _witness) for name, each in pieces.items()}
    witnesses = _for_each_batch("witnesses", seen, writer, _stacked)
    return Fold.of([Reduction(states, writer.combine)], witnesses)


def checksums_in(state: State) -> dict[str, dict[Index, int]]:
    """Return the checksums of the chunks that a state has written, by output."""
    tables = {name: table.tolist() for name, table in state["checksums"].items()}
    return {name: {tuple(row[:-1]): row[-1] for row in rows} for name, rows in tables.items()}


def _batches(arrays: Sequence[xr.Variable], dim: Hashable) -> Cuts:
    values = max(array.size // array.sizes[dim] for array in arrays)
    length = max(batch_length(layout_of(array)[dim], values) for array in arrays)
    return Cuts.every(length, arrays[0].sizes[dim])


@dataclass(frozen=True)
class _Writer:
    targets: Mapping[str, Target]
    dim: Hashable
    batches: Cuts
    workspace: Workspace

    def fits_in_batch(self, name: str) -> bool:
        return self.targets[name].blocks[self.dim].longest <= self.batches.longest

    def pieces(self, name: str) -> Layout:
        """Return the output's chunks, cut to the batches if they are longer."""
        chunks = self.targets[name].blocks
        return chunks if self.fits_in_batch(name) else {**chunks, self.dim: self.batches}

    def indices(self, name: str, batch: int) -> list[Index]:
        """Return those of the output's pieces in a batch that are stored."""
        inside = steps.indices(self.pieces(name), {self.dim: self.batches.span(batch)})
        return self.targets[name].stored(inside)

    def write(self, name: str, index: Index, block: np.ndarray) -> int:
        return self.targets[name].write(self.workspace, index, block)

    def of_batch(self, batch: int, results: Mapping[str, Mapping[Index, Any]]) -> State:
        """`results` has the checksum of each chunk that was written, and the values of a piece."""
        span = np.array(span_of(self.batches, batch))
        state: State = {"span": span, "pieces": {}, "checksums": {}}
        for name, found in results.items():
            if self.fits_in_batch(name):
                state["checksums"][name] = self._table(name, found)
            else:
                state["pieces"][name] = {str(i): piece for i, piece in enumerate(found.values())}
        return self._with_whole_chunks_written(state)

    def combine(self, left: State, right: State) -> State:
        pieces = {
            name: {
                place: np.concatenate([piece, right["pieces"][name][place]], self._axis(name))
                for place, piece in own.items()
            }
            for name, own in left["pieces"].items()
        }
        checksums = {
            name: np.concatenate([table, right["checksums"][name]])
            for name, table in left["checksums"].items()
        }
        span = np.array([left["span"][0], right["span"][1]])
        state = {"span": span, "pieces": pieces, "checksums": checksums}
        return self._with_whole_chunks_written(state)

    def _with_whole_chunks_written(self, state: State) -> State:
        start, stop = state["span"].tolist()
        for name in list(state["pieces"]):
            target = self.targets[name]
            if is_block((start, stop), target.blocks[self.dim].longest, self.batches.size):
                pieces = state["pieces"].pop(name)
                indices = target.stored(
                    steps.indices(target.blocks, {self.dim: slice(start, stop)})
                )
                written = {at: self.write(name, at, pieces[str(i)]) for i, at in enumerate(indices)}
                state["checksums"][name] = self._table(name, written)
        return state

    def _axis(self, name: str) -> int:
        return list(self.targets[name].blocks).index(self.dim)

    def _table(self, name: str, checksums: Mapping[Index, int]) -> np.ndarray:
        """Return a row for each chunk: its index, and then its checksum."""
        rows = [(*index, checksum) for index, checksum in checksums.items()]
        return np.array(rows, np.int64).reshape(-1, len(self.targets[name].blocks) + 1)


def _for_each_block(kind: str, array: xr.Variable, function: Any) -> xr.Variable:
    """Return the array whose blocks are `function(index, block)`. They take no room."""
    blocks = {dim: Cuts.every(1, len(cuts)) for dim, cuts in layout_of(array).items()}
    name = f"{kind}-{tokenize(array.data.name, getattr(function, 'args', ()))}"
    call = partial(_block_call, function, array.data.name)
    return xr.Variable(array.dims, layers.generated(name, blocks, object, call, array.data))


def _block_call(function: Any, source: str, index: Index) -> Call:
    return function, index, TaskRef((source, *index))


def _for_each_batch(
    kind: str, arrays: Mapping[str, xr.Variable], writer: _Writer, function: Any
) -> xr.Variable:
    """Return the array whose blocks are `function(batch, the batch's blocks by name and index)`."""
    sources = {name: array.data.name for name, array in arrays.items()}
    name, blocks = f"{kind}-{tokenize(sources)}", {writer.dim: writer.batches}
    call = partial(_batch_call, function, writer, sources)
    data = layers.generated(name, blocks, object, call, *(each.data for each in arrays.values()))
    return xr.Variable(writer.dim, data)


def _batch_call(function: Any, writer: _Writer, sources: Mapping[str, str], index: Index) -> Call:
    indices = {name: writer.indices(name, *index) for name in sources}
    blocks = (TaskRef((sources[name], *at)) for name, own in indices.items() for at in own)
    return partial(_with_blocks, function, index[0], indices), *blocks


def _with_blocks(
    function: Any, batch: int, indices: Mapping[str, list[Index]], *blocks: Any
) -> Any:
    results = iter(blocks)
    return function(
        batch, {name: {at: next(results) for at in own} for name, own in indices.items()}
    )


def _witness(_index: Index, block: np.ndarray) -> np.ndarray:
    return witness.of(block)


def _stacked(_batch: int, witnesses: Mapping[str, Mapping[Index, np.ndarray]]) -> np.ndarray:
    return np.concatenate([rows for name in sorted(witnesses) for rows in witnesses[name].values()])
