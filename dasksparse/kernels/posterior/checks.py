"""What the posterior refuses, and what it warns of."""

import numpy as np

from dasksparse.errors import DasksparseError, Option, warn
from dasksparse.kernels.posterior import modes
from dasksparse.kernels.posterior.system import Model, System
from dasksparse.kernels.transforms.quadrature import Stopping

_NOISE = Option("pixel_noise")
# Beyond this ratio of signal to noise in a mode's power, rounding errors drown the prior.
_MOST_SIGNAL = 1e12
# A map has far more power than the model at this ratio, and far less at that.
_EXCESS, _DEARTH = 2.0, 1e-5
# The standard deviations by which chance may add to the ratio.
_CHANCE = 6


def check_noise(sigma: np.ndarray) -> None:
    """Refuse noise of zero in the seen pixels."""
    if not sigma.all():
        raise DasksparseError(
            _NOISE,
            " is 0 in seen pixels, which no sky with a last degree can match. Give the noise or, "
            "for a map without any, about 1% of its rms. If 0 means no data, mask those pixels.",
        )


def check_weights(model: Model, weights: np.ndarray) -> None:
    """Refuse a sky without seen pixels, and noise that is as good as zero."""
    if not weights.any():
        raise DasksparseError(
            "No pixel of a map is seen: each is masked, blank or without noise. Check that the "
            "mask is 1 where the sky is seen."
        )
    ratio = np.max(np.sum(model.response**2, 2) * weights.max(1)) / model.pixel_area
    if ratio > _MOST_SIGNAL:
        raise DasksparseError(
            f"The model's signal has {ratio:.0e} times the power of the noise, which is as good as "
            "zero and cannot be solved for. Check that ",
            _NOISE,
            " is in the map's units, and the spectrum in their square, or raise the noise.",
        )


def too_hard(cap: int) -> DasksparseError:
    """Return the refusal of a set-up whose trial does not converge."""
    return DasksparseError(
        f"A trial sky did not converge in {cap} iterations, so no error can be bounded. That comes "
        "of very low or very uneven noise. Raise ",
        _NOISE,
        " where it is lowest, or raise ",
        Option("iterations"),
        ".",
    )


def degrees_of_freedom(system: System) -> int:
    """Return the number of seen pixels, less the templates."""
    return max(int(np.count_nonzero(system.weights)) - len(system.absorbed), 1)


def doubt_power(system: System, maps: np.ndarray) -> None:
    """Warn of maps that have far less power than the model's sky, or far more than all of it."""
    model = system.model
    counts = 2 * np.arange(model.lmax + 1) + 1
    counts[: model.free_degrees] = 0
    # The signal of each mode that is seen, over the noise.
    signal = np.sum(model.response**2, 2) * system.weights.sum(1) / (4 * np.pi)
    expected, noise = counts @ signal.sum(1), degrees_of_freedom(system)
    seen = np.count_nonzero(system.weights) / system.weights.size
    scatter = np.sqrt(2 * (counts @ signal.sum(1) ** 2 / seen + noise))
    found = np.einsum("sfp,sfp,fp->s", maps, maps, system.weights)
    if ((found > 0) & (found < _DEARTH * expected)).any():
        warn(
            "A map has far less power than the model. Check that the spectrum is C_ℓ, in the "
            "square of the map's units."
        )
    if (found > _EXCESS * (expected + noise + _CHANCE * scatter)).any():
        _warn_of_excess(model)


def doubt_result(system: System, x: np.ndarray, record: np.ndarray, stopping: Stopping) -> None:
    """Warn of skies that stopped at the cap, and of maps with far more power than the model."""
    if not record["converged"].all():
        warn(
            f"The solver stopped at its cap of {stopping.iterations} iterations, before the error "
            f"of the map was known to be below {stopping.tol:g} of its rms. Raise ",
            Option("iterations"),
            " or ",
            Option("tol"),
            ".",
        )
        return
    model = system.model
    # Among many pixels, an excess in a few modes hardly shows in χ². It shows in the modes.
    count = model.fields * (model.lmax + 1) ** 2
    ratios = [(record["chi2"], degrees_of_freedom(system)), (modes.inner(x, x) / count, count)]
    if any(ratio.max() > _EXCESS * (1 + _CHANCE * np.sqrt(2 / n)) for ratio, n in ratios):
        _warn_of_excess(model)


def _warn_of_excess(model: Model) -> None:
    warn(
        "A map has far more power than the model, so the result and its error bars are not to "
        "be trusted. Check the units of the map, the spectrum and the noise, and that the beam "
        "is the map's. For a monopole or dipole, give ",
        Option("remove"),
        f". For degrees above {model.lmax}, raise ",
        Option("lmax"),
        " or count them in ",
        _NOISE,
        ".",
    )
