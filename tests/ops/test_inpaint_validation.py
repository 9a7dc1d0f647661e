"""Cross-validation, judged by the sky that the mask hid; and the map that keeps the seen pixels."""

import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from truth import assert_close

import dasksparse as dsp
from dasksparse.kernels.shrinkage import validation

NSIDE = 4
X, Y, Z = hp.pix2vec(NSIDE, np.arange(192))
SEEN = abs(Z + 0.3 * X - 0.1) > 0.2


def ring(values, **labels):
    return dsp.as_map(values, ordering="RING", **labels)


def smooth_sky(seed, nside=NSIDE):
    """With degrees beyond those of the fit, as a real sky has."""
    return hp.alm2map(truth.packed_alm(4 * nside, seed, decay=1.5), nside)


def test_the_chosen_lam_is_near_the_best_in_hindsight():
    x, _, z = hp.pix2vec(8, np.arange(768))
    seen, skies = abs(z + 0.3 * x) > 0.15, np.array([smooth_sky(seed, 8) for seed in range(2)])
    how = {"mask": ring(seen), "tol": 1e-2, "keep_seen": True}
    with truth.no_computing():
        fit = ring(skies).chunk().dasksparse.inpaint(lam="cv", **how)
    fit = fit.compute()
    steps = xr.DataArray(2.0 ** np.arange(-2, 4), dims="step")
    others = dsp.inpaint(ring(skies), lam=fit.lam * steps, **how)["map"].transpose("step", ...)
    ours, errors = (np.linalg.norm(each.values - skies, axis=-1) for each in (fit["map"], others))
    assert set(errors.argmin(0)) <= {1, 2, 3, 4}
    assert (ours < 1.15 * errors.min(0)).all()
    assert (fit.holdout_error < 1).all()
    assert fit.rule == "cv"


def test_the_holdout_error_is_that_of_fits_without_the_patches():
    sky, errors = smooth_sky(1), np.zeros(2)
    for fold in range(validation.FOLDS):
        held = validation.patches(~SEEN, SEEN, fold)
        alm = dsp.inpaint(ring(sky), mask=ring(SEEN & ~held), lam=0.05).alm
        fills = hp.alm2map(dsp.to_healpy(alm), NSIDE)[held], sky[SEEN & ~held].mean()
        errors += [np.sum((fill - sky[held]) ** 2) for fill in fills]
    poisoned = ring(np.where(SEEN, sky, 1e9))
    fit = dsp.inpaint(poisoned, mask=ring(SEEN), lam=0.05, validate=True).compute()
    assert fit.holdout_error.item() == pytest.approx(np.sqrt(errors[0] / errors[1]), rel=0.03)
    residual = hp.alm2map(dsp.to_healpy(fit.alm), NSIDE) - sky
    assert_close(fit.relative_error, np.linalg.norm(residual[SEEN]) / np.linalg.norm(sky[SEEN]))


@pytest.mark.parametrize("fold", range(validation.FOLDS))
def test_patches_are_seen_pixels_in_the_shape_of_the_holes(fold):
    centres = np.array(hp.pix2vec(16, np.arange(3072)))
    band = abs(centres[2]) < 0.2
    held = validation.patches(band, ~band, fold)
    assert not held[band].any()
    pole = np.linalg.svd(centres[:, held], full_matrices=False)[0][:, -1]
    assert abs(pole @ centres[:, held]).max() < 0.3
    for holes in (band, centres[2] < 0.8, np.arange(3072) % 100 == 0):
        assert 0.1 <= validation.patches(holes, ~holes, fold).sum() / np.sum(~holes) <= 1 / 3


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"lam": 1e-3}, "strays over twice as far"),
        ({"lam": 0.02, "validate": True}, "worse than a constant fill does"),
        ({"lam": "cv"}, "No λ predicts"),
    ],
)
def test_a_fill_worse_than_a_constant_is_reported(how, words):
    noise, seen = truth.noise_map(NSIDE), Z < 0.6
    with pytest.warns(dsp.DasksparseWarning, match=words):
        fit = dsp.inpaint(ring(noise), mask=ring(seen), tol=0.05, keep_seen=True, **how).compute()
    assert np.linalg.norm(fit["map"] - noise) > np.linalg.norm(noise[~seen] - noise[seen].mean())


def test_what_cannot_be_validated_is_refused():
    for sky, mask, lam, words in [
        (smooth_sky(0), None, "cv", "0 of the 192 pixels are hidden"),
        (np.full(192, 3.0), ring(SEEN), "cv", "all equal"),
        (smooth_sky(0), ring(SEEN), "auto", "'cv'"),
    ]:
        with pytest.raises(dsp.DasksparseError, match=words):
            dsp.inpaint(ring(sky), mask=mask, lam=lam).compute()


@pytest.mark.parametrize("path", ["whole", "blocked"])
def test_the_seen_pixels_are_kept_exactly_and_soft_edges_are_blended(path):
    sky, weights = smooth_sky(2), SEEN * np.where(Y > 0.5, 0.25, 1)
    sky[0] = hp.UNSEEN
    nested = dsp.as_map(hp.reorder(sky, r2n=True), ordering="NESTED")
    with truth.path(path):
        fit = dsp.inpaint(nested, mask=ring(weights), lam=0.1, keep_seen=True).compute()
    weights[0], found = 0, hp.reorder(fit["map"].values, n2r=True)
    np.testing.assert_array_equal(found[weights == 1], sky[weights == 1])
    assert_close(found, weights * sky + (1 - weights) * hp.alm2map(dsp.to_healpy(fit.alm), NSIDE))


def test_polarisation_gets_one_lam_for_e_and_b_and_keeps_its_stokes_maps():
    packed = truth.packed_alm(3, lead=(3,)) * [[10], [1], [1]]
    stokes = np.array(hp.alm2map(packed, NSIDE)) + 0.2 * truth.noise_map(NSIDE, lead=(3,))
    how = {"mask": ring(SEEN), "lmax": 4, "tol": 1e-3, "keep_seen": True}
    fit = dsp.inpaint(ring(stokes, dims="field"), lam="cv", **how).compute()
    assert fit.lam.sel(field="E") == fit.lam.sel(field="B") != fit.lam.sel(field="T")
    filled = fit["map"].sel(stokes=list("IQU")).values
    np.testing.assert_array_equal(filled[:, SEEN], stokes[:, SEEN])
    assert ((filled - stokes)[:, ~SEEN].std(1) < 0.6 * stokes.std(1)).all()


def test_the_dipole_is_fitted_to_the_seen_pixels_alone():
    sky = np.where(SEEN, smooth_sky(3) + 50 * X + 9, 1e6)
    fit = dsp.inpaint(ring(sky), mask=ring(SEEN), lam=0.1, remove="dipole", keep_seen=True)
    assert_close(fit["map"][SEEN], hp.remove_dipole(np.where(SEEN, sky, hp.UNSEEN))[SEEN], 1e-10)
