"""Extending a study: what it records of itself, and the checks before its work is reused.

As when a job resumes, the recipe must be the same, and some recorded skies are measured again.
The record is in variables, which follow a study through `sel` and `concat` as attrs do not.
"""

import os
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.errors import DasksparseError, warn
from dasksparse.graph.chunking import chunked
from dasksparse.graph.code import Reader
from dasksparse.graph.recipes import digest, of_inputs
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.kernels.statistics import witness
from dasksparse.ops import matching
from dasksparse.runtime import precision
from dasksparse.studies.ensembles import Source, Sums, files_of

_OTHER = (
    "The study to extend was made from another source, seed or parameters. Give the same ones, "
    "with more realizations after those that it has."
)
_OTHER_FILES = (
    "The study to extend was made from other files, or with other parameters. The files that it "
    "has must come first, in the same order, so give new ones names that sort after them."
)
_OTHER_VALUES = (
    "The study to extend has other values for its first or its last skies than these give. So the "
    "skies, the options or the code were not these. Give the same ones, or start anew."
)
# The anomaly study's values are in single precision, and their last digits depend on the batch.
_SINGLE_PRECISION = 1e-4
PROBE = "probe"
_MOST_BYTES_LOADED = 2**26
_PARTIAL = "The study to extend must be one whole study, but {}. Give it as it was made."


def record(
    source: Source, recipe: str, beta: np.ndarray | None, norm_first: xr.Variable | None = None
) -> dict[str, xr.Variable]:
    """The variables by which `resumed` knows a study. A fold may give `norm_first` in passing."""
    files = file_names(source.labels.coords, source.count)
    return {
        **_by_degree(beta, source.first_norms() if norm_first is None else norm_first),
        "sample_size": xr.Variable((), source.count),
        "recipe_id": xr.Variable((), _recipe_id(source, recipe, source.count, files)),
    }


def _by_degree(beta: np.ndarray | None, norm_first: xr.Variable) -> dict[str, xr.Variable]:
    weights = {} if beta is None else {"beta": xr.Variable("ell", beta)}
    return {**weights, "norm_first": norm_first}


def code_of(users: Any) -> str:
    """Return a digest of the user's functions and options, after the name of this Python."""
    return f"{sys.implementation.cache_tag}:{digest(Reader().facts(users))}"


def check_code(study: xr.Dataset, code: str) -> None:
    """Refuse a study with another `code_of`. Another Python has other instructions for the same."""
    before = str(study.attrs.get("code", ""))
    if before.partition(":")[0] == code.partition(":")[0] and before != code:
        raise DasksparseError(
            "The study to extend was made with other options or functions, or with other values of "
            "the names that those use. Give the same ones, or start anew without extend."
        )


def check_precision(study: xr.Dataset) -> None:
    """Refuse a study that was made in the other precision."""
    before = study.attrs.get("precision", "double")
    if (before == "single") != precision.is_single():
        raise DasksparseError(
            f"The study to extend was made in {before} precision. Extend it in the same, with "
            f"--precision {before} (in Python, configure(precision={before!r}))."
        )


def inputs_of(
    arrays: Sequence[xr.Variable], coords: Any, count: int, dim: Hashable = "realization"
) -> dict[str, str]:
    """Return the attr by which a study knows how its first `count` skies were read and made."""
    return {"inputs": of_inputs(arrays, files_of(coords, dim)[:count])} if arrays else {}


def inputs_of_source(source: Source, count: int) -> dict[str, str]:
    given = [] if isinstance(source.fields, Gaussian) else [source.fields.variable]
    return inputs_of(given, source.labels.coords, count)


def is_reusable(study: xr.Dataset, source: Source) -> bool:
    return has_same_inputs(study, inputs_of_source(source, sample_size(study)))


def has_same_inputs(study: xr.Dataset, inputs: Mapping[str, str]) -> bool:
    """Return whether the study's skies can be trusted to be these. If not, say what follows."""
    if "inputs" not in inputs or study.attrs.get("inputs", inputs["inputs"]) == inputs["inputs"]:
        return True
    warn(
        "Since the study to extend was made, some of its files have been changed or copied, or its "
        "skies are computed otherwise. So all of them are measured again."
    )
    return False


def loaded(study: xr.Dataset) -> xr.Dataset:
    """Return a small study in memory, so that the extended one may replace its store."""
    if study.nbytes > _MOST_BYTES_LOADED:
        return study
    return study.compute()


def as_variable(seen: np.ndarray) -> xr.Variable:
    """Return a witness as a study stores it."""
    attrs = {"long_name": "a summary of the first and the last skies, for extend"}
    return xr.Variable(PROBE, seen.ravel(), attrs)


def check_witness(study: xr.Dataset, measure: Callable[[], np.ndarray]) -> None:
    """Refuse a study unless `measure` gives the witness that it has stored."""
    recorded = means(study, {"witness": (PROBE,)})["witness"]
    if recorded.size % witness.SIZE or not witness.confirms(
        recorded.reshape(-1, witness.SIZE), measure
    ):
        raise DasksparseError(_OTHER_VALUES)


def check_rows(
    study: xr.Dataset, dims: Mapping[str, Sequence[Hashable]], measure: Callable[[int], Sums]
) -> None:
    """Refuse a study unless `measure(position)` gives its first and its last realization's rows."""
    ends = [0, sample_size(study) - 1]
    recorded = {name: each[ends].values for name, each in kept(study, dims).items()}

    def fresh() -> np.ndarray:
        rows = [measure(position) for position in ends]
        return witness.of({name: [*np.vstack([row[name] for row in rows]).T] for name in dims})

    columns = witness.of({name: [*each.T] for name, each in recorded.items()})
    if not witness.confirms(columns, fresh, _SINGLE_PRECISION):
        raise DasksparseError(_OTHER_VALUES)


def appended(study: xr.Dataset, name: str, rows: xr.Variable) -> xr.Variable:
    """Return the study's values for each realization, followed by these."""
    dim, old = rows.dims[0], kept(study, {name: rows.dims})[name]
    length = model.chunk_shape(old.sizes, old.dtype.itemsize)[0]
    old = chunked(old, {**dict.fromkeys(old.dims, -1), dim: length})
    return xr.Variable.concat([old, rows], dim)


def sample_size(study: xr.Dataset) -> int:
    return int(study["sample_size"] if "sample_size" in study else study.attrs["realizations"])


def resumed(
    study: Any, source: Source, recipe: str, beta: np.ndarray | None, axes: Mapping[str, Any]
) -> tuple[xr.Dataset | None, int]:
    """The study to extend in the order of `source` and `axes`, and its number of realizations."""
    if study is None:
        return None, 0
    done = _size_if_same(study, source, recipe)
    check_precision(study)
    axes = {**axes, "ell": np.arange(source.lmax + 1)}
    if "realization" in study.dims:
        axes["realization"] = _numbers(source, done)
    for dim, labels in axes.items():
        if study.sizes.get(dim) != len(labels):
            raise DasksparseError(
                _PARTIAL.format(f"it lacks {len(labels):,} entries along {dim!r}")
            )
        if dim in study.coords:
            study = matching.selected("The study to extend", study, dim, xr.Variable(dim, labels))
    ours = _by_degree(beta, source.first_norms())
    theirs = kept(study, dict.fromkeys(ours, ("ell",)))
    differ = [n for n in ours if not _are_same(theirs[n], ours[n], n == "norm_first")]
    if differ == ["norm_first"] and _has_leak(study, np.asarray(ours["norm_first"])):
        return None, 0
    if differ:
        raise DasksparseError(_OTHER)
    return loaded(study), done


def _are_same(theirs: xr.Variable, ours: xr.Variable, are_norms: bool) -> bool:
    """Norms may come from a transform, whose last digits depend on how many skies it takes."""
    values = np.asarray(ours)
    largest = 1e-5 * values[1:].max(initial=0) if precision.is_single() else 1e-11 * values.max()
    return np.allclose(theirs, values, rtol=1e-9, atol=largest if are_norms else 0)


def _has_leak(study: xr.Dataset, norms: np.ndarray) -> bool:
    """Whether version 0.1.0 made it of maps with this large monopole. Its work cannot be reused."""
    same = np.isclose(study["norm_first"].values[0], norms[0], rtol=1e-2, atol=0)
    return "recipe_id" not in study and bool(same and norms[0] > norms[1:].max(initial=0))


def _size_if_same(study: Any, source: Source, recipe: str) -> int:
    if not isinstance(study, xr.Dataset):
        raise DasksparseError(_OTHER)
    recorded = "recipe_id" in study
    if recorded:
        kept(study, {"recipe_id": (), "sample_size": ()})
    elif study.attrs.get("recipe") != recipe:  # Older stores have it there alone.
        raise DasksparseError(_OTHER)
    done = checked_size(study, source.count)
    files = file_names(source.labels.coords, done)
    if recorded:
        same = bool(study["recipe_id"] == _recipe_id(source, recipe, done, files))
    else:  # An older study may name its files, and may have been sorted since.
        theirs = file_names(study.coords, done)
        same = not files or not theirs or sorted(theirs) == sorted(files)
    if not same:
        raise DasksparseError(_OTHER_FILES if files else _OTHER)
    return done


def checked_size(study: xr.Dataset, count: int) -> int:
    """Return the realizations that a study has, which must be fewer than `count`."""
    if count <= (done := sample_size(study)):
        raise DasksparseError(
            f"The study has {done:,} realizations already. To extend it, ask for more than "
            f"that in all, not {count:,}."
        )
    return done


def file_names(
    coords: Mapping[Any, Any] | None, count: int, dim: Hashable = "realization"
) -> list[str]:
    """The files of the first realizations, if any, without their common folder, which may move."""
    paths = list(map(str, files_of(coords, dim)[:count]))
    start = os.path.commonprefix(paths).rfind("/") + 1  # noqa: RUF071 (commonpath refuses URLs)
    return [path[start:] for path in paths]


def _numbers(source: Source, count: int) -> np.ndarray:
    """The labels of the first realizations."""
    labels = (source.labels.coords or {}).get("realization")
    return np.arange(count) if labels is None else labels.values[:count]


def recipe_id(facts: Any) -> int:
    """Return a digest of these facts as a number, short enough for a float to hold."""
    return int(digest(facts)[:13], 16)


def _recipe_id(source: Source, recipe: str, count: int, files: Sequence[str]) -> int:
    """Return the id of the recipe and of the realizations that it was applied to."""
    which = count if isinstance(source.fields, Gaussian) else _numbers(source, count).tolist()
    return recipe_id((recipe, which, *files))


def kept(study: xr.Dataset, dims: Mapping[str, Sequence[Hashable]]) -> dict[str, xr.Variable]:
    """Return these variables of the study, and refuse it unless they have these dimensions."""
    for name, wanted in dims.items():
        if name not in study:
            raise DasksparseError(_PARTIAL.format(f"it lacks {name}"))
        if set(study[name].dims) != set(wanted):
            raise DasksparseError(_PARTIAL.format(f"its {name} runs along {study[name].dims}"))
    return {name: study[name].variable.transpose(*wanted) for name, wanted in dims.items()}


def means(study: xr.Dataset | None, dims: Mapping[str, Sequence[Hashable]]) -> Sums:
    return {} if study is None else {name: each.values for name, each in kept(study, dims).items()}
