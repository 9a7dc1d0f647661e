"""Binned spectra behind any mask: the pseudo-C_ℓ estimator."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dasksparse import checks, model
from dasksparse.aliases import Beam
from dasksparse.errors import DasksparseError, Option, brief
from dasksparse.graph.arguments import pick
from dasksparse.graph.blocks import PART, apply, ones, spans_of
from dasksparse.graph.chunking import chunked, picked
from dasksparse.graph.passes import second_pass
from dasksparse.graph.steps import Role
from dasksparse.kernels.bandpowers import on_blocks
from dasksparse.kernels.bandpowers.bands import Bands
from dasksparse.kernels.bandpowers.decoupling import Design
from dasksparse.model import SECOND_FIELD, Labels
from dasksparse.ops import matching, spectra
from dasksparse.ops.bandpowers_fields import RESULTS, Analysis, Field, pair_in, without_fields
from dasksparse.ops.norms import cross_power, norms_of
from dasksparse.ops.spin import Pair
from dasksparse.runtime.budget import Budget


class _System(NamedTuple):
    """The spectra of two fields, which are solved for together."""

    names: list[tuple[str, str]]  # of each spectrum's two components
    decoupling: xr.Variable
    bandpowers: xr.Variable  # (…, pair, band)


def bandpowers(
    map: xr.DataArray,
    *,
    bins: int | Sequence[int],
    mask: xr.DataArray | None = None,
    beam: Beam | None = None,
    other: xr.DataArray | None = None,
    other_mask: xr.DataArray | None = None,
    other_beam: Beam | None = None,
    kind: str = "cl",
    purify: str | None = None,
    iterations: int = 0,
    noise: Any = None,
    lmax: int | None = None,
    spin: int | None = None,
    blank: str = "refuse",
    scalar: bool = False,
) -> xr.Dataset:
    """Spectra in bands of degrees, corrected for a mask and a beam, as NaMaster gives them.

    This is the pseudo-C_ℓ or MASTER estimator (Hivon et al. 2002; Alonso et al. 2019). With C̃ the
    spectrum of the map times the mask, M the coupling of degrees by the mask and the beam, B the
    mean over each band and U its repetition over the band's degrees, it solves (B M U) c = B C̃.

    Power outside the bands leaks into the nearest ones. So remove a large mean or dipole first,
    and let the bands go on past the degrees that you need: `window` ends where they do.
    Above ℓ = 2·nside the pixels alias, which `window` leaves out.

    Parameters
    ----------
    map : DataArray
        One field, or several along `field`. I, Q, U give T, E, B.
    bins : int or sequence of int
        A width, for bands from ℓ = 2 to lmax. A rest of under half a width joins the last band.
        Or edges [ℓ₀, ℓ₁, …], for the bands ℓ_i ≤ ℓ < ℓ_{i+1}. Bands that are too narrow for the
        footprint raise an error when they are computed, with the width that they need.
    mask : DataArray, optional
        Weights of 0 or more, such as hit counts, on any footprint. Each field may have its own
        along `field`, but Q and U need the same. Pixels of weight 0 may be blank.
    beam : optional
        The b_ℓ to correct for, as for `smooth`.
    other : DataArray, optional
        A second map, for cross-spectra, as in `power_spectrum`.
    other_mask, other_beam : optional
        Those of `other`. By default `mask` and `beam`.
    kind : {"cl", "dl"}
        What is averaged and taken as flat in a band: C_ℓ, or D_ℓ = ℓ(ℓ + 1) C_ℓ/2π.
    purify : {"B"}, optional
        Keep the E of a spin-2 field out of its B (Smith 2006). The mask must be smooth: see
        `apodize`. Its derivatives reach a little into the hidden pixels, so make those blank
        if they hold large values.
    iterations : int
        As in `analyze`, for the maps and the masks. NaMaster's default is 3. With `purify`, the
        masks get at least 3.
    noise : optional
        The N_ℓ to subtract from each field's own spectrum, as it is in the map: no beam acts on
        it. It counts as white past lmax. For pixels of area Ω and noise σ, behind weights w, it is
        the number Ω Σw²σ²/Σw². With `purify`, that holds for BB only if σ is the same everywhere.
    lmax : int, optional
        Where bands of one width end. By default, and at most, 3·nside − 1.
    spin : int, optional
        That of a pair along `field`, as in `analyze`. One of two maps may be a single scalar.
    blank : {"refuse", "zero", "mask"}
        For blank pixels that the mask does not hide. "mask" hides them and corrects for that,
        which gives each map a coupling and a window of its own. Their edges are sharp, so with
        `purify` hide them in the mask before you taper it.
    scalar : bool
        Treat Q and U as scalar fields.

    Returns
    -------
    Dataset
        `cl` holds the bandpowers of either kind, along `band`. Several fields add `pair`: TT, TE,
        TB, EE, EB, BB, or with `other` every ordered pair. Longer names are joined as "a×b".
        `window` runs along (`pair`, `band`, `pair2`, `ell`) or (`band`, `ell`). Times a theory's
        C_ℓ, without the beam, and summed over `ell` and `pair2`, it gives the `cl` to expect.
        `ell_min`, `ell_max` and `ell_eff` are each band's first, last and mean degree.

    Examples
    --------
    The skies have C_ℓ = 1, and a quarter of each is seen.

    >>> skies = dsp.simulate(np.ones(17), nside=8, realizations=400, seed=0)
    >>> cap = dsp.as_map(1.0 * (np.arange(768) < 192), ordering="RING")
    >>> found = dsp.bandpowers(skies, bins=[0, 6, 12, 17], mask=cap)
    >>> found["cl"].mean("realization").values.round(1)
    array([1., 1., 1.])
    """
    skies = [pick(each, "map") for each in ([map] if other is None else [map, other])]
    nside, *_ = (model.grid_of(sky).nside for sky in skies)
    _check_options(other, noise, other_mask=other_mask, other_beam=other_beam)
    skies, labels = _lined_up(skies)
    pairs = _pairs(skies, spin, scalar)
    spins = [pair.spin for pair in pairs if pair]
    bands = _bands(bins, lmax, checks.choice("kind", kind, ["cl", "dl"]), nside, spins)
    analysis = Analysis(
        bands.lmax,
        checks.integer("iterations", iterations, 0, 10_000),
        checks.choice("blank", blank, spectra.BLANKS),
        scalar,
        _purifies(purify, spins),
    )
    if mask is None and other_mask is not None:
        grid = model.grid_of(skies[0])
        mask = Labels().map(ones(grid.npix).data, grid)
    fields, labels = analysis.fields(skies[0], pairs[0], labels, mask=mask, beam=beam, noise=noise)
    others = fields
    if other is not None:
        mask = mask if other_mask is None else other_mask
        beam = beam if other_beam is None else other_beam
        others, labels = analysis.fields(
            skies[1], pairs[1], labels, mask=mask, beam=beam, noise=None
        )
    systems = [
        _system(first, second, Design(bands, (first.spin, second.spin), analysis.purify))
        for (i, first), (j, second) in itertools.product(enumerate(fields), enumerate(others))
        if other is not None or i <= j
    ]
    names = [[name for field in each for name in field.names] for each in (fields, others)]
    auto = itertools.combinations_with_replacement(names[0], 2)
    wanted: list[Any] = list(auto if other is None else itertools.product(*names))
    labels = replace(labels, units=spectra.product_units(skies[0], skies[-1]))
    result = _labelled(systems, wanted, bands, labels)
    is_named = any("field" in sky.coords for sky in skies)
    return result if len(wanted) > 1 or is_named else result.drop_vars("pair")


def _check_options(other: Any, noise: Any, **of_other: Any) -> None:
    for name, value in of_other.items():
        if other is None and value is not None:
            raise DasksparseError(
                Option(name), " is for a second map. Give that as ", Option("other"), "."
            )
    if other is not None and noise is not None:
        raise DasksparseError(
            "The cross-spectrum of two maps has no bias from noise that they do not share. Leave "
            "out ",
            Option("noise"),
            ".",
        )


def _lined_up(skies: list[xr.DataArray]) -> tuple[list[xr.DataArray], Labels]:
    """Return the maps in one order along the dimensions that they share, and their labels."""
    first, own = skies[0], Labels.of(skies[0])
    labels = without_fields(replace(own, sizes={dim: first.sizes[dim] for dim in own.dims}))
    if len(skies) > 1:
        spectra.check_alike(*skies)
        rename = {"field": SECOND_FIELD} if "field" in skies[1].dims else {}
        second = matching.aligned("The other map", skies[1].rename(rename), labels.sizes, labels)
        second = second.rename({new: old for old, new in rename.items()})
        theirs = without_fields(Labels.of(second))
        new = {dim: second.sizes[dim] for dim in theirs.dims if dim not in labels.dims}
        labels = spectra.in_common(labels.without(*new), theirs)
        coords = {dim: second[dim].variable for dim in theirs.dims if dim in second.coords}
        coords |= labels.coords or {}
        sizes = {**labels.sizes, **new}
        skies, labels = [first, second], replace(labels, dims=(*sizes,), coords=coords, sizes=sizes)
    matching.check_free(labels, *RESULTS)
    return skies, labels.without(*RESULTS)


def _pairs(skies: list[xr.DataArray], spin: int | None, scalar: bool) -> list[Pair | None]:
    """Return the pair of each map. Beside a map of several fields, a single one needs none."""
    several = [sky.sizes.get("field", 1) > 1 for sky in skies]
    return [
        pair_in(sky, spin if has_several or not any(several) else None, scalar)
        for sky, has_several in zip(skies, several, strict=True)
    ]


def _bands(bins: Any, lmax: int | None, kind: str, nside: int, spins: list[int]) -> Bands:
    top, lowest = 3 * nside - 1, max([*spins, int(kind == "dl")])
    if np.ndim(bins) == 0:
        first, width = max(2, lowest), checks.integer("bins", bins, 1, model.MAX_LMAX)
        last = checks.integer(f"lmax at nside {nside}", top if lmax is None else lmax, first, top)
        return Bands.of_width(width, first, last, kind)
    name, edges = f"At nside {nside}, an edge in bins", np.asarray(bins).tolist()
    bands = Bands(tuple(checks.integer(name, edge, 0, top + 1) for edge in edges), kind)
    if len(bands.edges) < 2 or (bands.widths <= 0).any():
        raise DasksparseError(
            f"bins must be a width, or two or more increasing edges, not {brief(bins)}."
        )
    if lmax not in (None, bands.lmax):
        raise DasksparseError(
            f"These edges end the bands at ℓ = {bands.lmax}. Leave out ", Option("lmax"), "."
        )
    if bands.edges[1] <= lowest:
        raise DasksparseError(
            f"These spectra start at ℓ = {lowest}, so the first band is empty. Leave it out."
        )
    return bands


def _purifies(purify: str | None, spins: list[int]) -> bool:
    if purify is None:
        return False
    checks.choice("purify", purify, ["B"])
    if set(spins) != {2}:
        raise DasksparseError(
            Option("purify", "B"),
            " is for fields of spin 2, such as Q and U along `field`. Give those, or leave it out.",
        )
    return True


def _system(first: Field, second: Field, design: Design) -> _System:
    """Return the bandpowers of each component of one field with each of another."""
    design = design._replace(purify=design.purify and any(design.spins))
    components, count = design.components, len(design.bands.widths)
    mask_cl = _mask_spectrum(first, second)
    decoupling = _decoupling(first, second, mask_cl, design)
    # Of a field with itself, BE is EB.
    needed = [sorted(each) for each in components] if first is second else components
    powers = [_power(first.alms[i], second.alms[j]) for i, j in needed]
    core = {"pair": (len(components),), "band": (count,)}
    values = apply(on_blocks.bandpowers, decoupling, *powers, core=core)
    if first is second and first.noise:
        inputs = (decoupling, mask_cl, _mean_square(first.weights, mask_cl), *first.noise)
        bias = apply(on_blocks.noise_bias, *inputs, core=core, role=Role.SUMMARY)
        values = apply(np.subtract, values, bias, core=list(core))
    return _System([(first.names[i], second.names[j]) for i, j in components], decoupling, values)


def _power(first: xr.Variable, second: xr.Variable) -> xr.Variable:
    """Return Σ_m a_ℓm b*_ℓm. Large coefficients are read again, so that neither set piles up."""
    if first.data.name == second.data.name:
        return apply(np.square, norms_of(first), core=["ell"])
    if first.dims == second.dims:
        second = second_pass(second, after=norms_of(first))
        first = second_pass(first, after=second)
    return cross_power(first, second)


def _mask_spectrum(first: Field, second: Field) -> xr.Variable:
    """Return the cross-spectrum of two fields' masks, along PART since it has its own lmax."""
    if first.mask_alm is None or second.mask_alm is None:  # Then neither has a mask.
        return chunked(xr.Variable(PART, [4 * np.pi]), {})
    cl = apply(on_blocks.per_mode, _power(first.mask_alm, second.mask_alm), core=["ell"])
    return xr.Variable((*cl.dims[:-1], PART), cl.data)


def _decoupling(first: Field, second: Field, mask_cl: xr.Variable, design: Design) -> xr.Variable:
    """Return a lazy array of `Decoupling` objects, with one for each mask and beam."""
    beams = [first.beams[i] * second.beams[j] for i, j in design.components]
    inputs = [chunked(each, dict.fromkeys(each.dims[:-1], 1)) for each in (mask_cl, *beams)]
    bands, budget = design.bands, Budget.current()
    what = f"The coupling of {len(bands.widths):,} bands up to ℓ = {bands.lmax:,}"
    # A process makes one coupling at a time.
    budget.require(what + ", with purification," * design.purify, design.peak_bytes, 1)
    return apply(
        on_blocks.decouple,
        *inputs,
        dtype=object,
        name="coupling",
        role=Role.COSTLY,
        concatenate=False,
        design=design,
        threads=budget.threads(1),
    )


def _mean_square(weights: xr.Variable | None, mask_cl: xr.Variable) -> xr.Variable:
    if weights is None:
        return chunked(xr.Variable((), 1.0), {})
    weights = second_pass(weights, after=mask_cl)
    each = {"cells": (1,) * len(weights.chunksizes["cells"])}
    shares = apply(on_blocks.share_of_mean_square, weights, core=each, npix=weights.sizes["cells"])
    return apply(np.sum, shares, role=Role.SUMMARY, axis=-1)


def _labelled(
    systems: list[_System], wanted: list[tuple[str, str]], bands: Bands, labels: Labels
) -> xr.Dataset:
    """Return the Dataset of the bandpowers and windows of these pairs of components."""
    solved = [names for system in systems for names in system.names]
    values = picked([s.bandpowers for s in systems], "pair", [[solved.index(n) for n in wanted]])
    values, window = values.transpose(*labels.dims, ...), _windows(systems, wanted, bands)
    window = window.transpose(*(dim for dim in labels.dims if dim in window.dims), ...)
    symbol = f"{bands.kind[0].upper()}_ℓ"
    attrs = {"long_name": f"bandpower of {symbol}", "units": labels.units, "kind": bands.kind}
    attrs["frame"] = labels.frame
    values.attrs = {key: value for key, value in attrs.items() if value}
    window.attrs = {"long_name": f"weight of a theory's C_ℓ in the bandpower of {symbol}"}
    joint = "" if all(len(name) == 1 and name.isalpha() for n in wanted for name in n) else "×"
    names, edges = [joint.join(each) for each in wanted], np.array(bands.edges)
    first, last = edges[:-1], edges[1:] - 1
    coords = {
        **(labels.coords or {}),
        "pair": ("pair", names, {"long_name": "pair of fields"}),
        "pair2": ("pair2", names, {"long_name": "pair of fields in the theory"}),
        "band": ("band", first, {"long_name": "first degree ℓ of the band"}),
        "ell_min": ("band", first, {"long_name": "first degree ℓ of the band"}),
        "ell_max": ("band", last, {"long_name": "last degree ℓ of the band"}),
        "ell_eff": ("band", (first + last) / 2, {"long_name": "effective degree ℓ of the band"}),
        "ell": model.ell_coordinate(bands.lmax + 1),
    }
    result = xr.Dataset({"cl": values, "window": window}, coords, {"kind": bands.kind})
    if len(wanted) > 1:
        return result
    lone = {name: _without_pairs(result[name].variable) for name in ("cl", "window")}
    return result.drop_dims(["pair", "pair2"]).assign(lone).assign_coords(pair=names[0])


def _without_pairs(variable: xr.Variable) -> xr.Variable:
    """Return the variable less `pair` and `pair2`, of length 1, without a task for each block."""
    core = [str(dim) for dim in variable.dims if dim in ("band", "ell")]
    axes = tuple(i - variable.ndim for i, d in enumerate(variable.dims) if d in ("pair", "pair2"))
    whole = dict(zip(("pair", "pair2"), (PART, "m"), strict=True))
    source = xr.Variable([whole.get(str(dim), dim) for dim in variable.dims], variable.data)
    lone = apply(np.squeeze, source, core=core, axis=axes)
    return xr.Variable(lone.dims, lone.data, variable.attrs)


def _windows(systems: list[_System], wanted: list[tuple[str, str]], bands: Bands) -> xr.Variable:
    """Return the windows, with a block for each `pair` and `pair2`."""
    places = [_place(names, systems, wanted) for names in wanted]
    each = (1,) * len(wanted)
    core = {"pair": each, "band": (len(bands.widths),), "pair2": each, "ell": (bands.lmax + 1,)}
    inputs = [spans_of(each, "pair"), spans_of(each, "pair2"), *(s.decoupling for s in systems)]
    return apply(on_blocks.window, *inputs, core=core, places=places)


def _place(
    names: tuple[str, str], systems: list[_System], wanted: list[tuple[str, str]]
) -> tuple[int, list[int]]:
    """Return the system that holds a pair, and its spectra there. An unwanted BE counts as EB."""
    number = next(i for i, system in enumerate(systems) if names in system.names)
    same = [names] if names[::-1] in wanted else [names, names[::-1]]
    solved = systems[number].names
    return number, [solved.index(each) for each in same if each in solved]
