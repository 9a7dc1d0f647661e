"""What a command was given: the name and type of each option, as click hands it over.

A command has the keys of its own options alone, so shared code asks for the others with `get`.
It stays a plain dict, since a store records it as JSON and `report` reads that back.
"""

from typing import Any, TypedDict

# Of `flags.numbers_option`: one number, or several.
OneOrMore = float | list[float] | None
# Of `flags.target_option`: the same, or a number for each field.
ForFields = OneOrMore | dict[str, float]


class _Files(TypedDict, total=False):
    source: tuple[Any, ...]  # Paths. A command that takes just one wraps it first.
    experiment: str
    output: str
    output_ordering: str | None
    to_ordering: str | None
    to_kind: str
    dtype: str | None
    select: tuple[str, ...]
    as_map: bool
    as_alm: bool


class _Reading(TypedDict, total=False):
    column: str | None
    ell_column: str | None
    hdu: str | None
    ordering: str | None
    units: str | None
    frame: str | None
    kind: str | None
    interpolate: bool


class _Transforms(TypedDict, total=False):
    lmax: int | None
    nside: int | None
    iterations: int | None
    tol: float | None
    remove: str | None
    blank: str
    scalar: bool
    spin: int | None
    bands: OneOrMore


class _Mask(TypedDict, total=False):
    mask: str | None
    mask_column: str | None
    mask_ordering: str | None


class _Beams(TypedDict, total=False):
    fwhm: OneOrMore
    beam: str | list[str] | None
    beam_column: str | None
    beam_ell_column: str | None
    beam_hdu: str | None
    beam_normalize: bool | None
    pixel_window: bool | None
    deconvolve: bool | None


class _Fit(TypedDict, total=False):
    lam: Any  # Its form is the command's own: a number, several, one for each field, or "cv".
    sigma: ForFields
    kappa: ForFields
    sparsity: ForFields
    degrees: ForFields
    noise: str | None
    noise_column: str | None
    noise_ell_column: str | None
    noise_hdu: str | None
    noise_kind: str | None
    beta: str | None
    beta_column: str | None
    beta_ell_column: str | None
    beta_hdu: str | None
    method: str | None
    scale: str | None
    fourier: bool
    save_map: bool
    validate: bool | None
    keep_seen: bool | None


class _SecondInput(TypedDict, total=False):
    other: str | None
    other_column: str | None
    other_hdu: str | None
    pairs: bool
    null: str
    null_column: str | None
    null_ell_column: str | None
    null_hdu: str | None
    null_ordering: str | None
    null_units: str | None


class _Bandpowers(TypedDict, total=False):
    bins: int | list[int]
    apodize: float | None
    purify: str | None
    other_ordering: str | None
    other_mask: str | None
    other_mask_column: str | None
    other_mask_ordering: str | None
    other_fwhm: float | None
    other_beam: str | None
    other_beam_column: str | None


class _PixelNoise(TypedDict, total=False):
    pixel_noise: ForFields | str  # or the path of a map
    pixel_noise_column: str | None
    pixel_noise_ordering: str | None
    hits: str | None
    hits_column: str | None
    hits_ordering: str | None
    depth: ForFields


class _Prior(TypedDict, total=False):
    spectrum: str
    spectrum_column: str | None
    spectrum_ell_column: str | None
    spectrum_hdu: str | None


class _Ensembles(TypedDict, total=False):
    realizations: int | None
    first: int
    seed: int | None
    distribution: str | None
    shift: float | None
    extend: str | None
    epsilon: float | None
    test_lmax: int | None
    statistics: str | None


class Given(
    _Files,
    _Reading,
    _Transforms,
    _Mask,
    _Beams,
    _Fit,
    _SecondInput,
    _Bandpowers,
    _PixelNoise,
    _Prior,
    _Ensembles,
):
    """A command's own arguments and options."""
