"""An experiment as a reduction: the state of a batch, of two states, and of them all."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError, warn
from dasksparse.graph.nodes import State
from dasksparse.kernels.statistics import moments, witness
from dasksparse.kernels.threads import one_blas_thread
from dasksparse.runtime import precision
from dasksparse.runtime.budget import Budget
from dasksparse.studies.experiments.measuring import Measure, Values, as_first, users_code
from dasksparse.studies.experiments.skies import Skies

_TURN = threading.RLock()


@dataclass(frozen=True)
class Value:
    """One of the values that `measure` returns, and what becomes of it."""

    name: str
    key: str  # under which states hold it, since a name may be any text
    sample: xr.DataArray  # labelled as for a batch, with no rows
    is_kept: bool
    has_covariance: bool
    observed: np.ndarray | None  # a row for each observed sky

    @property
    def sizes(self) -> dict[Any, int]:
        return dict(list(self.sample.sizes.items())[1:])

    @property
    def size(self) -> int:
        return int(np.prod(self.sample.shape[1:]))

    @property
    def ranked(self) -> np.ndarray | None:
        """The observed rows, unless they are complex and so have no rank."""
        return None if self.sample.dtype.kind == "c" else self.observed

    @property
    def has_chi2(self) -> bool:
        return self.has_covariance and self.observed is not None

    @property
    def has_rows(self) -> bool:
        """Whether the fold keeps its rows. The χ² of each sky needs them later."""
        return self.is_kept or self.has_chi2

    @property
    def rows_key(self) -> str:
        return f"rows{self.key}"

    @property
    def state_bytes(self) -> int:
        tails = 0 if self.observed is None else 2 * len(self.observed)
        return 8 * self.size * (2 + tails + self.has_covariance * self.size)


@dataclass(frozen=True)
class Experiment:
    """Makes and measures a batch, and returns its state."""

    skies: Skies
    measure: Measure
    values: Sequence[Value]
    budget: Budget
    single: bool
    token: str
    takes_turns: bool  # whether only one thread of a process may run the user's code at a time

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, span: slice, *blocks: np.ndarray) -> State:
        state: State = {}
        with one_blas_thread():
            arrays = self._measured(span, blocks)
            for value in self.values:
                rows = arrays[value.name]
                state[value.key] = moments.of_batch(rows, value.has_covariance, value.ranked)
                if value.has_rows:
                    state[value.rows_key] = rows.copy()
        return state

    def check_unchanged(self, recorded: np.ndarray, span: slice, *blocks: np.ndarray) -> None:
        """Refuse to run if the first skies no longer give the values that they gave at the call."""
        if not witness.confirms(
            recorded, lambda: witness.of(self._measured(span, [each.copy() for each in blocks]))
        ):
            raise DasksparseError(
                "The first skies now give other values than when monte_carlo was called, so "
                "something that its functions use has changed, such as the variable of a loop. "
                "Compute each experiment at once, or bind the value with functools.partial."
            )

    def _measured(self, span: slice, blocks: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        first: Values = {value.name: value.sample for value in self.values}
        turn = _TURN if self.takes_turns else nullcontext()
        where = partial(self.skies.named, span)
        with turn, precision.on_this_thread(self.single), users_code(where, self.budget):
            return as_first(self.measure(self.skies.batch(span, *blocks)), first)


def combine(left: State, right: State) -> State:
    return {key: moments.merged(state, right[key]) for key, state in left.items()}


def conclusions(
    values: Sequence[Value], earlier: State | None, layout: tuple[int, ...], state: State
) -> dict[str, Any]:
    """Return the results of all the values by the names of their variables.

    earlier: the state of the study that is extended. layout: the shape of the observed skies.
    """
    state = combine(earlier, state) if earlier else state
    found: dict[str, Any] = {}
    for value in values:
        own = _conclusions(value, state[value.key], layout)
        found |= {f"{value.name}_{suffix}": result for suffix, result in own.items()}
    return found


def _conclusions(value: Value, state: Mapping[str, Any], layout: tuple[int, ...]) -> dict[str, Any]:
    count, shape = int(state["count"]), value.sample.shape[1:]
    _state_blanks(value, state["blanks"], count)
    found = {
        "mean": state["mean"].reshape(shape),
        "std": np.sqrt(state["squares"] / (count - 1)).reshape(shape),
    }
    if value.has_covariance:
        covariance = state["products"] / (count - 1)
        found["covariance"] = covariance.reshape(2 * shape)
    if value.ranked is not None:
        found["tail_counts"] = state["tails"].reshape(2, *layout, *shape)
        found["p_value"] = np.asarray(moments.p_values(found["tail_counts"], count))
    if value.has_covariance and value.observed is not None:
        found["whitening"] = whitening = moments.Whitening(count, state["mean"], covariance)
        _doubt_constants(value, state)
        chi2 = np.sum(whitening(value.observed) ** 2, 1)
        found["chi2"] = (chi2 if _has_inverse(value, whitening) else chi2 * np.nan).reshape(layout)
    return found


def _state_blanks(value: Value, blanks: np.ndarray, count: int) -> None:
    """An element that is blank in every sky, such as a masked pixel, is no surprise."""
    if (some := blanks[(blanks > 0) & (blanks < count)]).size:
        where = "" if value.size == 1 else f", in {some.size:,} of its {value.size:,} elements"
        most = "up to " if some.min() < some.max() else ""
        warn(
            f"{value.name!r} is NaN or infinite for {most}{some.max():,} of the {count:,} "
            f"skies{where}. Its mean and all else are NaN there. Mend measure, or keep the value "
            "and average it yourself: xarray's mean skips NaN."
        )


def _doubt_constants(value: Value, state: Mapping[str, Any]) -> None:
    """Warn if an observed sky departs where no sky varies, which its χ² cannot show."""
    assert value.observed is not None
    departs = ~np.isclose(value.observed.reshape(-1, value.size), state["mean"], atol=0)
    if count := np.sum(departs.any(0) & (state["squares"] == 0)):
        warn(
            f"In {count:,} of the elements of {value.name!r}, all the skies have one value and the "
            f"observed sky has another. Its χ² leaves those out: see {value.name}_p_value."
        )


def _has_inverse(value: Value, whitening: moments.Whitening) -> bool:
    if whitening.rank >= whitening.count - 1:
        warn(
            f"{whitening.count:,} skies are too few to invert the covariance of the {value.size:,} "
            f"elements of {value.name!r}, so its χ² is NaN. Take more skies, or fewer elements."
        )
    return 0 < whitening.rank < whitening.count - 1
