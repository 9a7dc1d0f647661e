"""Everything that follows from the degree norms: α, γ, errors, sparsity and the frontier.

Arrays of norms have ℓ = 0…L on their last axis. Degree ℓ survives where its ratio
r_ℓ = A_ℓ/β_ℓ exceeds λ (Le Gia et al. 2018, section 3), and `method` says what is left of it.
"""

from typing import NamedTuple

import numpy as np

from dasksparse.errors import warn
from dasksparse.kernels.shrinkage.bins import Bins
from dasksparse.kernels.shrinkage.methods import ISOTROPIC

SUMMARY = np.dtype(
    [
        ("lam", "f8"),
        ("discrepancy", "f8"),
        ("discrepancy_scaled", "f8"),
        ("relative_error", "f8"),
        ("hybrid_norm", "f8"),
        ("sparsity", "f8"),
        ("degrees_kept", "i8"),
        ("gamma", "f8"),
        ("gamma_norm", "f8"),
        ("gamma_optimal", "f8"),
    ]
)


class Totals(NamedTuple):
    """Sums over the degrees of an unscaled solution a^r."""

    discrepancy: np.ndarray  # ‖a^o − a^r‖²
    energy: np.ndarray  # ‖a^r‖²
    overlap: np.ndarray  # ⟨a^o − a^r, a^r⟩
    hybrid_norm: np.ndarray
    degrees_kept: np.ndarray
    sparsity: np.ndarray

    def discrepancy_at(self, growth: np.ndarray) -> np.ndarray:
        """‖a^o − γ a^r‖² for γ = 1 + growth."""
        return np.maximum(self.discrepancy + growth * (growth * self.energy - 2 * self.overlap), 0)

    def relative(self, discrepancy: np.ndarray) -> np.ndarray:
        """The root of a discrepancy, over ‖a^o‖."""
        return np.sqrt(divide(discrepancy, self.discrepancy + 2 * self.overlap + self.energy))

    def summary(self, lam: np.ndarray, scale: str = "norm") -> np.ndarray:
        """A SUMMARY record for each solution. Every γ is 1 where nothing survives."""
        out = np.empty(np.shape(self.discrepancy), SUMMARY)
        for name in ("discrepancy", "hybrid_norm", "sparsity", "degrees_kept"):
            out[name] = getattr(self, name)
        lost = divide(self.discrepancy + 2 * self.overlap, self.energy)  # γ² − 1
        out["lam"] = lam
        out["gamma_norm"] = np.sqrt(1 + lost)
        growth = {
            "none": np.zeros(()),
            "norm": lost / (1 + out["gamma_norm"]),
            "optimal": divide(self.overlap, self.energy),
        }
        out["gamma_optimal"] = 1 + growth["optimal"]
        out["gamma"] = 1 if scale == "none" else out[f"gamma_{scale}"]
        out["discrepancy_scaled"] = self.discrepancy_at(growth[scale])
        out["relative_error"] = self.relative(out["discrepancy_scaled"])
        return out

    def on_frontier(self, lam: np.ndarray) -> np.ndarray:
        """As `summary`, for the unscaled solution and the γ that would restore its norm."""
        out = self.summary(lam)
        out["relative_error"] = self.relative(self.discrepancy)
        return out


def warn_if_empty(summary: np.ndarray) -> None:
    if (empty := summary["degrees_kept"] == 0).any():
        warn(
            f"Nothing survives λ = {summary['lam'][empty][0]:g}, so a field regularized with it is "
            "zero and its γ is 1. `frontier` shows the values of λ that keep something."
        )


def divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and 0 where bottom is 0."""
    out = np.zeros(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    return np.divide(top, bottom, out=out, where=bottom != 0)


def modes(size: int) -> np.ndarray:
    """2ℓ + 1 for the first `size` degrees."""
    return 2.0 * np.arange(size) + 1


def alpha(
    norms: np.ndarray, beta: np.ndarray, lam: np.ndarray, method: str = "group"
) -> np.ndarray:
    """The factor of each degree, such as α_ℓ = max(0, 1 − λβ_ℓ/A_ℓ). It is 0 where A_ℓ is 0."""
    form, ratio, lam = ISOTROPIC[method], norms / beta, np.asarray(lam)[..., None]
    height = form.height(ratio)
    return divide(np.where(ratio > lam, height - form.cut(lam), 0), height)


def totals(norms: np.ndarray, beta: np.ndarray, lam: np.ndarray, method: str = "group") -> Totals:
    """The sums of each field at its own λ."""
    form, ratio, lam = ISOTROPIC[method], norms / beta, np.asarray(lam)[..., None]
    slope, height = form.slope(ratio, beta), form.height(ratio)
    alive, size = ratio > lam, norms.shape[-1]
    cut = np.where(alive, form.cut(lam), height)
    kept, lost = slope * (height - cut), slope * cut
    return Totals(
        discrepancy=np.sum(lost**2, -1),
        energy=np.sum(kept**2, -1),
        overlap=np.sum(kept * lost, -1),
        hybrid_norm=np.sum(beta * kept, -1),
        degrees_kept=np.sum(alive, -1),
        sparsity=np.sum(~alive * modes(size), -1) / size**2,
    )


def tail_sums(values: np.ndarray) -> np.ndarray:
    """Σ_{i ≥ j} values_i along the last axis."""
    return np.cumsum(values[..., ::-1], -1)[..., ::-1]


def shifted(values: np.ndarray) -> np.ndarray:
    """values_{j+1} along the last axis, and 0 at its end."""
    return np.concatenate([values[..., 1:], np.zeros_like(values[..., :1])], -1)


class Sweep:
    """Many fields at many λ, for little more than the cost of one λ.

    Each ratio falls in a bin between two neighbouring λ. The count, sum and sum of squares of
    the heights above the cut of the bin's lower end then give every total. All terms are
    positive, so a degree that barely survives loses no digits.
    """

    def __init__(
        self,
        norms: np.ndarray,
        beta: np.ndarray,
        lam: np.ndarray,
        method: str = "group",
        typical: np.ndarray | None = None,
    ) -> None:
        """norms: (fields, ell). beta: (ell,) or as norms. lam: ascending.

        typical: ratios (ell,) that are close to most fields', by default the first field's.
        """
        form, ratio = ISOTROPIC[method], norms / beta
        self.beta, self.slope, self.cuts = beta, form.slope(ratio, beta), form.cut(lam)
        self.floors = np.concatenate([[0], self.cuts])
        self.bins = Bins(ratio, lam, ratio[0] if typical is None else typical)
        self.height = form.height(ratio)
        self.moments = self.bins.moments(self.slope**2, self.height, self.floors)

    def by_field(self) -> Totals:
        """Totals of shape (fields, lam)."""
        size = self.bins.shape[1]
        count, zero_modes = map(self.bins.count_by_field, (np.ones(size), modes(size)))
        moments = [self.bins.by_field(terms) for terms in self.moments]
        weights, first, energy = self._survivors(*moments)
        dropped = moments[2] + self.floors * (2 * moments[1] + self.floors * moments[0])
        return Totals(
            discrepancy=np.cumsum(dropped, -1)[:, :-1] + self.cuts * (self.cuts * weights),
            energy=energy,
            overlap=self.cuts * first,
            hybrid_norm=first if self.slope is self.beta else self._hybrid_norm(),
            degrees_kept=tail_sums(count)[:, 1:],
            sparsity=np.cumsum(zero_modes, -1)[:, :-1] / size**2,
        )

    def _hybrid_norm(self) -> np.ndarray:
        moments = self.bins.moments(self.beta * self.slope, self.height, self.floors)
        return self._survivors(*map(self.bins.by_field, moments))[1]

    def add_by_degree(self, binned: np.ndarray) -> None:
        """Add the fields to sums of shape (4, bin, ell), which feed `degree_totals`."""
        self.bins.add_by_degree(self.moments, binned)

    def degree_totals(self, binned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How often each degree survives, and its Σ (A_ℓ^r)², both of shape (lam, ell)."""
        count, *moments = binned.swapaxes(1, 2)
        return tail_sums(count[:, 1:]).T, self._survivors(*moments)[2].T

    def _survivors(self, *moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Σ w (height − cut)^k over r > λ for k = 0, 1 and 2, from the sums within each bin."""
        step = np.diff(self.cuts, append=self.cuts[-1])
        zeroth = tail_sums(moments[0][:, 1:])
        carried = step * shifted(zeroth)
        first = tail_sums(moments[1][:, 1:] + carried)
        second = tail_sums(moments[2][:, 1:] + step * (2 * shifted(first) + carried))
        return zeroth, first, second


def frontier(
    norms: np.ndarray, beta: np.ndarray, lam: np.ndarray | None = None, method: str = "group"
) -> np.ndarray:
    """SUMMARY records (…, λ): at the given λ, or at λ = 0 and then every field's own knots."""
    shape = np.broadcast_shapes(norms.shape, beta.shape)
    norms, beta = (np.broadcast_to(x, shape).reshape(-1, shape[-1]) for x in (norms, beta))
    if lam is not None:
        ascending, position = np.unique(lam, return_inverse=True)
        out = Sweep(norms, beta, ascending, method).by_field().on_frontier(ascending)[:, position]
    else:
        knots = np.sort(np.pad(norms / beta, [(0, 0), (1, 0)]))
        fields = zip(norms[:, None], beta, knots, strict=True)
        out = np.concatenate(
            [Sweep(a, b, k, method).by_field().on_frontier(k) for a, b, k in fields]
        )
    return out.reshape(*shape[:-1], -1)
