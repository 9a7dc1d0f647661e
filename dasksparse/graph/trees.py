"""Reductions as trees of a fixed shape, so that every scheduler gives the same digits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import xarray as xr
from dask.base import tokenize
from dask.task_spec import List, TaskRef

from dasksparse.graph import layers
from dasksparse.graph.chunking import chunked, layout_of
from dasksparse.graph.layers import Call, Generated
from dasksparse.graph.steps import Cuts, Index, Role, Step

_FAN_IN = 8


def tree(
    blocks: xr.Variable,
    leaf: Callable[[Any], Any],
    merge: Callable[[Sequence[Any]], Any],
    finish: Callable[[Any], Any],
) -> xr.Variable:
    """finish(merge(leaf(block), …)) over the blocks along the first dimension.

    The result is one block without dimensions, for `blocks.entry` to pick from. If the blocks are
    summaries then so are their merges, which must be arrays or dicts of arrays too.
    """
    dim, *others = blocks.dims
    blocks = chunked(blocks, dict.fromkeys(others, -1))
    token, cuts = tokenize(blocks.data, leaf, merge, finish), layout_of(blocks)[dim]
    step = layers.noted(blocks.data, "step")
    role = Role.SUMMARY if step and step.role is Role.SUMMARY else None
    call = partial(_of_one, leaf, blocks.data.name, (0,) * len(others))
    level = layers.generated(f"leaf-{token}", {dim: cuts}, object, call, blocks.data)
    while (count := len(cuts)) > 1:
        cuts = Cuts(cuts.starts[::_FAN_IN], cuts.size)
        call = partial(_of_several, merge, level.name, count)
        layer = Generated(f"merge-{tokenize(level.name)}", Step({dim: cuts}, role), call)
        level = layers.as_array(layer, object, [level])
    call = partial(_of_one, finish, level.name, (0,))
    return xr.Variable((), layers.generated(f"finish-{token}", {}, object, call, level))


def _of_one(function: Callable[[Any], Any], source: str, rest: Index, index: Index) -> Call:
    return function, TaskRef((source, *index, *rest))


def _of_several(function: Callable[[Any], Any], source: str, count: int, index: Index) -> Call:
    numbers = range(count)[index[0] * _FAN_IN :][:_FAN_IN]
    return function, List(*(TaskRef((source, number)) for number in numbers))
