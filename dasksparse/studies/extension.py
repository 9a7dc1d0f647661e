"""Extending a study: what it records of itself, and the checks before its work is reused.

The record is in variables, which follow a study through `sel` and `concat` as attrs do not.
"""

import hashlib
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.ops import matching
from dasksparse.studies.ensembles import Source, Sums, files_of

_OTHER = (
    "The study to extend was made from another source, seed or parameters. Give the same ones, "
    "with more realizations after those that it has."
)
_OTHER_FILES = (
    "The study to extend was made from other files, or with other parameters. The files that it "
    "has must come first, in the same order, so give new ones names that sort after them."
)
_PARTIAL = "The study to extend must be one whole study, but {}. Give it as it was made."


def record(
    source: Source, recipe: str, beta: np.ndarray | None, *, in_passing: bool = False
) -> dict[str, xr.Variable]:
    """The variables by which `resumed` knows a study. See `Source.first_norms` for `in_passing`."""
    files = _file_names(source.labels.coords, source.count)
    return {
        **_by_degree(source, beta, in_passing),
        "sample_size": xr.Variable((), source.count),
        "recipe_id": xr.Variable((), _recipe_id(source, recipe, source.count, files)),
    }


def _by_degree(
    source: Source, beta: np.ndarray | None, in_passing: bool = False
) -> dict[str, xr.Variable]:
    weights = {} if beta is None else {"beta": xr.Variable("ell", beta)}
    return {**weights, "norm_first": source.first_norms(in_passing)}


def sample_size(study: xr.Dataset) -> int:
    return int(study["sample_size"] if "sample_size" in study else study.attrs["realizations"])


def resumed(
    study: Any, source: Source, recipe: str, beta: np.ndarray | None, axes: Mapping[str, Any]
) -> tuple[xr.Dataset | None, int]:
    """The study to extend in the order of `source` and `axes`, and its number of realizations."""
    if study is None:
        return None, 0
    done = _checked_size(study, source, recipe)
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
    ours = _by_degree(source, beta)
    theirs = kept(study, dict.fromkeys(ours, ("ell",)))
    differ = [n for n in ours if not np.allclose(theirs[n], ours[n], rtol=1e-9, atol=0)]
    if differ == ["norm_first"] and _has_leak(study, np.asarray(ours["norm_first"])):
        return None, 0
    if differ:
        raise DasksparseError(_OTHER)
    return study, done


def _has_leak(study: xr.Dataset, norms: np.ndarray) -> bool:
    """Whether version 0.1.0 made it of maps with this large monopole. Its work cannot be reused."""
    same = np.isclose(study["norm_first"].values[0], norms[0], rtol=1e-2, atol=0)
    return "recipe_id" not in study and bool(same and norms[0] > norms[1:].max(initial=0))


def _checked_size(study: Any, source: Source, recipe: str) -> int:
    if not isinstance(study, xr.Dataset):
        raise DasksparseError(_OTHER)
    recorded = "recipe_id" in study
    if recorded:
        kept(study, {"recipe_id": (), "sample_size": ()})
    elif study.attrs.get("recipe") != recipe:  # Older stores have it there alone.
        raise DasksparseError(_OTHER)
    done = sample_size(study)
    if source.count <= done:
        raise DasksparseError(
            f"The study has {done:,} realizations already. To extend it, ask for more than "
            f"that in all, not {source.count:,}."
        )
    files = _file_names(source.labels.coords, done)
    if recorded:
        same = bool(study["recipe_id"] == _recipe_id(source, recipe, done, files))
    else:  # An older study may name its files, and may have been sorted since.
        theirs = _file_names(study.coords, done)
        same = not files or not theirs or sorted(theirs) == sorted(files)
    if not same:
        raise DasksparseError(_OTHER_FILES if files else _OTHER)
    return done


def _file_names(coords: Mapping[Any, Any] | None, count: int) -> list[str]:
    """The files of the first realizations, if any, without their common folder, which may move."""
    paths = list(map(str, files_of(coords)[:count]))
    start = os.path.commonprefix(paths).rfind("/") + 1  # noqa: RUF071 (commonpath refuses URLs)
    return [path[start:] for path in paths]


def _numbers(source: Source, count: int) -> np.ndarray:
    """The labels of the first realizations."""
    labels = (source.labels.coords or {}).get("realization")
    return np.arange(count) if labels is None else labels.values[:count]


def _recipe_id(source: Source, recipe: str, count: int, files: Sequence[str]) -> int:
    """A digest of the recipe and of which realizations it was applied to. It fits a float."""
    which = count if isinstance(source.fields, Gaussian) else _numbers(source, count).tolist()
    text = repr((recipe, which, *files))
    return int(hashlib.sha256(text.encode()).hexdigest()[:13], 16)


def kept(study: xr.Dataset, dims: Mapping[str, Sequence[Hashable]]) -> dict[str, xr.Variable]:
    """These variables of the study, which must have these dimensions."""
    for name, wanted in dims.items():
        if name not in study:
            raise DasksparseError(_PARTIAL.format(f"it lacks {name}"))
        if set(study[name].dims) != set(wanted):
            raise DasksparseError(_PARTIAL.format(f"its {name} runs along {study[name].dims}"))
    return {name: study[name].variable.transpose(*wanted) for name, wanted in dims.items()}


def means(study: xr.Dataset | None, dims: Mapping[str, Sequence[Hashable]]) -> Sums:
    return {} if study is None else {name: each.values for name, each in kept(study, dims).items()}
