"""What the studies share: their source, and sums over batches of realizations."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse import checks, model, quantities
from dasksparse.errors import DasksparseError, Option, warn
from dasksparse.graph.arguments import pick
from dasksparse.graph.blocks import counting
from dasksparse.graph.chunking import chunked, corner
from dasksparse.graph.folds import Folded, Reduction, fold
from dasksparse.graph.recipes import digest
from dasksparse.graph.steps import power_of_two
from dasksparse.kernels.random_fields.draws import Gaussian
from dasksparse.model import Labels
from dasksparse.ops import matching
from dasksparse.ops.norms import as_norms
from dasksparse.runtime import precision
from dasksparse.studies import simulation
from dasksparse.studies.maps import coefficients
from dasksparse.studies.pixel_noise import PixelNoise

Sums = dict[str, np.ndarray]


@dataclass(frozen=True)
class Source:
    """A Gaussian ensemble that is yet to be drawn, or the user's own."""

    fields: Gaussian | xr.DataArray
    count: int
    lmax: int
    labels: Labels
    attrs: dict[str, Any]
    noise_digest: str | None = None  # of the pixel noise of its maps

    @classmethod
    def of(
        cls, source: Any, realizations: Any, seed: Any, lmax: Any, beam: Any, noise: Any
    ) -> "Source":
        source = as_ensemble(source)
        if not is_spectrum(source):
            if beam is not None or noise is not None:
                raise DasksparseError(
                    "beam and noise apply to a spectrum, not to a given ensemble."
                )
            return cls._of_ensemble(source, realizations, lmax)
        if realizations is None:
            raise DasksparseError("A study of a spectrum needs realizations, the number to draw.")
        signal, window, floor = simulation.spectra(source, lmax, beam, noise)
        sky = Gaussian(signal * window**2 + floor, simulation.checked_seed(seed))
        count = simulation.checked_count(realizations)
        labels = simulation.ensemble_labels(source, np.arange(count))
        attrs = {"seed": sky.seed, "distribution": "gaussian"}
        attrs |= precision.as_attrs(precision.is_single())
        return cls(sky, count, sky.cl.size - 1, labels, attrs)

    @classmethod
    def through_maps(
        cls,
        cl: Any,
        realizations: Any,
        seed: Any,
        lmax: Any,
        beam: Any,
        noise: Any,
        pixel_noise: Any,
        nside: int | None,
    ) -> "Source":
        """Return the coefficients of the maps that `simulate` draws with this pixel noise."""
        check_drawn(cl)
        white = PixelNoise.of(pixel_noise, nside, field_units(cl))
        white.check_whole_sky()
        lmax = simulation.checked_lmax(cl, lmax, nside)
        clean = cls.of(cl, realizations, seed, lmax, beam, noise)
        maps = clean.noisy_maps(white).assign_attrs(clean.attrs, units=clean.labels.units)
        return replace(cls._of_ensemble(maps, None, lmax), noise_digest=white.digest())

    @classmethod
    def _of_ensemble(cls, fields: xr.DataArray, realizations: Any, lmax: Any) -> "Source":
        attrs = model.attrs_of(fields, "seed", "distribution")
        attrs |= precision.as_attrs(precision.is_single())
        count = fields.sizes["realization"]
        if realizations is not None:
            count = checks.integer("realizations of this ensemble", realizations, 1, count)
            fields = fields.isel(realization=slice(count))
        doubt_repeats(fields, "realization")
        if "cells" in fields.dims:
            fields = coefficients(fields, lmax)
        have = int(fields["ell"].max())
        if lmax is not None and checks.integer("lmax of this ensemble", lmax, 0, have) < have:
            have = int(lmax)
            fields = fields.isel(ell=np.flatnonzero(fields["ell"] <= have))
            if have not in fields["ell"]:  # A selection left it out, so it counts as zero.
                fields = fields.reindex(ell=np.arange(have + 1), fill_value=0)
        return cls(fields, count, have, Labels.of(fields), attrs)

    def alm(self, start: int = 0, stop: int | None = None) -> xr.DataArray:
        """The realizations from number `start` up to `stop`, by default to the last."""
        if not isinstance(self.fields, Gaussian):
            return between(self.fields, start, stop)
        numbers = range(self.count)[start:stop]
        return simulation.simulate(self.fields.cl, realizations=numbers, seed=self.fields.seed)

    def noisy_maps(
        self, noise: PixelNoise, start: int = 0, stop: int | None = None
    ) -> xr.DataArray:
        """Return these realizations of a Gaussian ensemble as RING maps with pixel noise."""
        assert isinstance(self.fields, Gaussian)
        return simulation.simulate(
            self.fields.cl,
            realizations=range(self.count)[start:stop],
            seed=self.fields.seed,
            lmax=self.lmax,
            nside=noise.grid.nside,
            pixel_noise=noise.sigma.assign_attrs(units=None),  # They have been checked.
        )

    def numbers(self, span: range, cost: int) -> xr.Variable:
        """Return these realizations in batches. Each sky takes `cost` random numbers.

        A batch is a fraction of a second's work, unless that would make too few.
        """
        size = power_of_two(min(2**23 // cost, len(span) // 16, 4096))
        return counting("realization", span.start, span.stop, size)

    def first_norms(self) -> xr.Variable:
        """The norms of the first realization, by which an extension recognises the ensemble."""
        if isinstance(self.fields, Gaussian):
            return xr.Variable("ell", self.fields.norms(np.arange(1))[0])
        return corner(as_norms(self.fields)[0], {"realization": 1}).isel(realization=0)

    def recipe(self, *parameters: Any) -> str:
        """A digest of all that an extension must keep, the same in every version."""
        drawn = self.fields if isinstance(self.fields, Gaussian) else ()
        noise = [self.noise_digest] if self.noise_digest else []
        return digest(
            [np.asarray(each).tolist() for each in (*parameters, *drawn, self.lmax, *noise)]
        )


class Declared(NamedTuple):
    """A study that has yet to be folded. The studies of several fields then share their skies."""

    reductions: Sequence[Reduction]
    conclude: Callable[[Sequence[Folded]], xr.Dataset]


def files_of(coords: Mapping[Any, Any] | None, dim: Hashable) -> list[Any]:
    """The file of each realization, if they came from files."""
    files = (coords or {}).get("file")
    return files.values.tolist() if files is not None and files.dims == (dim,) else []


def doubt_repeats(skies: xr.DataArray | xr.Dataset, dim: Hashable) -> None:
    """A sky that comes twice makes an isotropic ensemble look anisotropic, and errors too small."""
    is_numbered = dim == "realization" and skies[dim].dtype.kind in "iu"
    files = files_of(skies.coords, dim) if is_numbered else []  # A file may hold many times.
    if len(set(files)) < len(files) if files else not skies[dim].to_index().is_unique:
        what = "A file" if files else f"A label of `{dim}`"
        way = "" if files else " If the skies do differ, number them anew with assign_coords."
        warn(f"{what} comes twice in the ensemble, and a study needs each sky once.{way}")


def between(fields: xr.DataArray, start: int, stop: int | None) -> xr.DataArray:
    """Return these realizations in equal blocks, which their batches then follow."""
    if not start and stop in (None, fields.sizes["realization"]):
        return fields
    longest = max(fields.variable.chunksizes.get("realization", [0]))
    fields = fields.isel(realization=slice(start, stop))
    if not start or not longest:
        return fields
    return fields.copy(deep=False, data=chunked(fields.variable, {"realization": longest}).data)


def is_spectrum(source: Any) -> bool:
    return not isinstance(source, xr.DataArray) or source.dims == ("ell",)


def check_drawn(source: Any) -> None:
    """Refuse pixel noise for skies that the study does not draw."""
    if not is_spectrum(as_ensemble(source)):
        raise DasksparseError(
            Option("pixel_noise"),
            " applies to a spectrum, not to a given ensemble. Give it to simulate instead.",
        )


def field_units(source: Any) -> str | None:
    source = as_ensemble(source)
    units = quantities.units_of(source)
    return model.square_root(units) if is_spectrum(source) else units


def as_ensemble(source: Any) -> Any:
    """A spectrum as it is, and anything else as a DataArray with a `realization` dimension."""
    source = pick(pick(source, "alm"), "map")
    if is_spectrum(source):
        return source
    lead = Labels.of(source).dims
    renamable = len(lead) == 1 and lead[0] not in ("field", "band", *model.CHOICES)
    if not {"ell", "cells"} & set(source.dims) or not ("realization" in lead or renamable):
        raise DasksparseError(
            "A study needs a spectrum, or coefficients or maps with a `realization` dimension, "
            f"but got {model.describe(source)}."
        )
    return source if "realization" in lead else source.rename({lead[0]: "realization"})


def seed_for(source: Any, seed: Any, earlier: Any) -> Any:
    """The seed that was given, or else that of the study to extend."""
    if seed is None:
        return getattr(earlier, "attrs", {}).get("seed")
    if not is_spectrum(as_ensemble(source)):
        warn("Nothing is drawn for a given ensemble, so seed has no effect. Leave it out.")
    return seed


def over_other_dims(
    study: Callable[[Any, Any, Any], Declared], source: Any, beta: Any, lmax: Any, earlier: Any
) -> xr.Dataset:
    """Return `study(source, beta, earlier)` for each entry of the other leading dimensions."""
    declared = _declared(study, source, beta, lmax, earlier)
    return declared.conclude(fold(*declared.reductions))


def _declared(
    study: Callable[[Any, Any, Any], Declared], source: Any, beta: Any, lmax: Any, earlier: Any
) -> Declared:
    source = as_ensemble(source)
    if is_spectrum(source):
        return study(source, beta, earlier)
    others = [dim for dim in Labels.of(source).dims if dim != "realization"]
    if others and "cells" in source.dims:  # Before the fields part, since Q and U go together.
        source = coefficients(source, lmax).assign_attrs(source.attrs)
    if isinstance(beta, xr.DataArray):
        beta = matching.aligned("beta", beta, source.sizes, Labels.of(source))
    if isinstance(earlier, xr.Dataset):
        sizes = {dim: source.sizes[dim] for dim in others}
        labels = Labels.of(source).without("realization")
        earlier = matching.aligned("The study to extend", earlier, sizes, labels)
    if not others:
        return study(source, beta, earlier)
    dim, parts = others[0], []
    for index in range(source.sizes[dim]):
        one, weights, done = (_entry(each, dim, index) for each in (source, beta, earlier))
        parts.append(_declared(study, one, weights, lmax, done))

    def conclude(folded: Sequence[Folded]) -> xr.Dataset:
        rest = iter(folded)
        studies = [part.conclude([next(rest) for _ in part.reductions]) for part in parts]
        if dim in studies[0].dims or dim in studies[0].data_vars:
            matching.check_free(Labels.of(source), str(dim))
        return _joined(studies, source, dim)

    return Declared([each for part in parts for each in part.reductions], conclude)


def _entry(value: Any, dim: Hashable, index: int) -> Any:
    return value.isel({dim: index}) if dim in getattr(value, "dims", ()) else value


def _joined(parts: list[xr.Dataset], source: xr.DataArray, dim: Hashable) -> xr.Dataset:
    """The studies of the entries along `dim`, with the labels that `source` has there."""
    along = [name for name, each in source.coords.items() if dim in each.dims and name != dim]
    coords = [name for name in along if name in parts[0].coords]
    joined = xr.concat(parts, dim, data_vars="all", coords=coords, compat="override")
    return joined.assign_coords({dim: source[dim].variable})


def runs(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))


def added(left: Sums, right: Sums) -> Sums:
    return {name: each + right[name] for name, each in left.items()}


def as_means(count: int, earlier: Sums, done: int, sums: Sums) -> Sums:
    """Means over `count` realizations, from the means of the first `done` and the rest's sums."""
    return {name: (each + done * earlier.get(name, 0)) / count for name, each in sums.items()}
