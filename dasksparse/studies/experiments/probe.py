"""The first look at an experiment: a few skies, measured at the call, and what they show of it."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse.errors import warn
from dasksparse.kernels.statistics import witness
from dasksparse.runtime.budget import Budget
from dasksparse.studies.experiments.measuring import Measure, Values, as_first, users_code
from dasksparse.studies.experiments.skies import (
    Batch,
    Maker,
    Skies,
    blocks_in,
    check_follows_numbers,
)

# The skies at each end of the ensemble that are measured at once.
SKIES = 2


class FirstLook(NamedTuple):
    sample: Batch  # the first skies
    first: Values  # their values
    witness: np.ndarray  # of those, and then of the last skies' values
    uses_global_generator: bool


def ends(count: int) -> list[slice]:
    return [slice(0, SKIES), slice(count - SKIES, count)]


@dataclass(frozen=True)
class Probe:
    """Measures a few skies in this process."""

    skies: Skies
    arrays: Sequence[xr.Variable]
    measure: Measure
    budget: Budget

    def first_look(self) -> FirstLook:
        generators, count = _global_generators(), self.skies.count
        spans = [*ends(count), *([slice(1, SKIES + 1)] if count > SKIES + 1 else [])]
        batches = self._batches(spans)
        uses_global = _global_generators() != generators
        if isinstance(self.skies.make, Maker):
            (again,) = self._batches(spans[:1])
            uses_global |= _global_generators() != generators
            others = batches[1] if count > SKIES else None
            check_follows_numbers(batches[0], again, others, self.skies.dim)
        values = self._measured(spans, batches)
        uses_global |= _global_generators() != generators
        rows = [as_first(each, values[0]) for each in values]
        if len(rows) > 2:
            self._doubt_batches(rows[0], rows[2], values[0], batches[2])
        return FirstLook(batches[0], values[0], witness.of(rows[:2]), uses_global)

    def witness_of(self, count: int, first: Values) -> np.ndarray:
        """Return the witness that the first look at an ensemble of this size would give."""
        values = self._measured(ends(count), self._batches(ends(count)))
        return witness.of([as_first(each, first) for each in values])

    def _batches(self, spans: Sequence[slice]) -> list[Batch]:
        blocks = blocks_in(self.arrays, self.skies.dim, spans)
        pairs = zip(spans, blocks, strict=True)
        return [self._at(span, partial(self.skies.batch, span, *own)) for span, own in pairs]

    def _measured(self, spans: Sequence[slice], batches: Sequence[Batch]) -> list[Values]:
        pairs = zip(spans, batches, strict=True)
        return [self._at(span, partial(self.measure, batch.copy())) for span, batch in pairs]

    def _at(self, span: slice, work: Callable[[], Any]) -> Any:
        with users_code(partial(self.skies.named, span), self.budget):
            return work()

    def _doubt_batches(self, rows: Any, shifted: Any, first: Values, batch: Batch) -> None:
        """Warn if the second sky has other values beside the third than beside the first."""

        def measured_again(name: str) -> np.ndarray:
            (values,) = self._measured([slice(1, SKIES + 1)], [batch])
            return witness.of(as_first(values, first)[name][0])

        for name in first:
            recorded = witness.of(rows[name][1])
            if witness.agree(recorded, witness.of(shifted[name][0])):
                continue
            if not witness.confirms(recorded, partial(measured_again, name)):
                warn(
                    f"The {name!r} of a sky depends on the other skies of its batch, so the "
                    "results depend on where batches begin. Do not reduce over the batch in "
                    "measure, and seed random numbers by each sky's own number, as with "
                    "np.random.default_rng([seed, number])."
                )
                return


def _global_generators() -> tuple[Any, ...]:
    """Return the states of the generators that all threads share, as healpy's synfast uses one."""
    _, key, *rest = np.random.get_state()  # noqa: NPY002
    return np.asarray(key).tobytes(), rest, random.getstate()
