"""Everything that follows from the degree norms: α, γ, errors, sparsity and the frontier.

Arrays of norms have ℓ = 0…L on their last axis. Degree ℓ survives where its ratio
r_ℓ = A_ℓ/β_ℓ exceeds λ (Le Gia et al. 2018, section 3).
"""

from typing import NamedTuple

import numpy as np

from dasksparse.errors import warn

SUMMARY = np.dtype(
    [
        ("lam", "f8"),
        ("discrepancy", "f8"),
        ("discrepancy_scaled", "f8"),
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
        return out


def warn_if_empty(summary: np.ndarray) -> None:
    if (empty := summary["degrees_kept"] == 0).any():
        warn(
            f"Nothing survives λ = {summary['lam'][empty][0]:g}, so the regularized field is zero "
            "and γ is 1. `frontier` shows the values of λ that keep something."
        )


def divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and 0 where bottom is 0."""
    out = np.zeros(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    return np.divide(top, bottom, out=out, where=bottom != 0)


def modes(size: int) -> np.ndarray:
    """2ℓ + 1 for the first `size` degrees."""
    return 2.0 * np.arange(size) + 1


def alpha(norms: np.ndarray, beta: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """α_ℓ = max(0, 1 − λβ_ℓ/A_ℓ), and 0 where A_ℓ is 0."""
    ratio, lam = norms / beta, np.asarray(lam)
    return divide(np.maximum(ratio - lam[..., None], 0), ratio)


def totals(norms: np.ndarray, beta: np.ndarray, lam: np.ndarray) -> Totals:
    """The sums of each field at its own λ."""
    ratio, size, lam = norms / beta, norms.shape[-1], np.asarray(lam)
    kept = beta * np.maximum(ratio - lam[..., None], 0)
    lost = beta * np.minimum(ratio, lam[..., None])
    alive = ratio > lam[..., None]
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


def _count_below(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    """np.searchsorted(ascending, values), which a few vectorised comparisons beat."""
    if ascending.size > 64:
        return np.searchsorted(ascending, values)
    counts = np.zeros(values.shape, np.uint8)
    for edge in ascending[ascending < values.max()]:
        counts += (values > edge).view(np.uint8)
    return counts.astype(np.intp)


class Sweep:
    """Many fields at many λ, for little more than the cost of one λ.

    Each ratio falls in a bin between two neighbouring λ. The count, sum and sum of squares of
    the excess over the bin's lower end then give every total. All terms are positive, so a
    degree that barely survives loses no digits.
    """

    def __init__(self, norms: np.ndarray, beta: np.ndarray, lam: np.ndarray) -> None:
        """norms: (fields, ell). beta: (ell,) or as norms. lam: ascending."""
        self.lam, self.beta = lam, beta
        self.floors = np.concatenate([[0], lam])
        ratio = norms / beta
        self.bins = _count_below(lam, ratio)
        self.excess = ratio - self.floors.take(self.bins)

    def by_field(self) -> Totals:
        """Totals of shape (fields, lam)."""
        fields, size = self.bins.shape
        index = self.bins + np.arange(fields)[:, None] * self.floors.size
        weight = self.beta**2
        first = weight * self.excess
        count, zero_modes, *moments = self._bin(
            index, fields, None, modes(size), weight, first, first * self.excess
        )
        weights, hybrid_norm, energy = self._survivors(*moments)
        dropped = moments[2] + self.floors * (2 * moments[1] + self.floors * moments[0])
        return Totals(
            discrepancy=np.cumsum(dropped, -1)[:, :-1] + self.lam * (self.lam * weights),
            energy=energy,
            overlap=self.lam * hybrid_norm,
            hybrid_norm=hybrid_norm,
            degrees_kept=tail_sums(count)[:, 1:],
            sparsity=np.cumsum(zero_modes, -1)[:, :-1] / size**2,
        )

    def add_by_degree(self, binned: np.ndarray) -> None:
        """Add the fields to sums of shape (3, ell, bin), which feed `degree_totals`."""
        size = self.bins.shape[1]
        index = self.bins + np.arange(size) * self.floors.size
        for total, sums in zip(
            binned, self._bin(index, size, None, self.excess, self.excess**2), strict=True
        ):
            total += sums

    def degree_totals(self, binned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How often each degree survives, and its Σ (A_ℓ^r)², both of shape (lam, ell)."""
        survivals, _, energy = self._survivors(*binned)
        return survivals.T, energy.T * self.beta**2

    def _bin(self, index: np.ndarray, rows: int, *weights: np.ndarray | None) -> list[np.ndarray]:
        flat = [w if w is None else np.broadcast_to(w, index.shape).ravel() for w in weights]
        length = rows * self.floors.size
        return [np.bincount(index.ravel(), w, length).reshape(rows, -1) for w in flat]

    def _survivors(self, *moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Σ w, Σ w (r − λ) and Σ w (r − λ)² over r > λ, from the same sums within each bin."""
        step = np.diff(self.lam, append=self.lam[-1])
        zeroth = tail_sums(moments[0][:, 1:])
        carried = step * shifted(zeroth)
        first = tail_sums(moments[1][:, 1:] + carried)
        second = tail_sums(moments[2][:, 1:] + step * (2 * shifted(first) + carried))
        return zeroth, first, second


def frontier(norms: np.ndarray, beta: np.ndarray, lam: np.ndarray | None = None) -> np.ndarray:
    """SUMMARY records (…, λ): at the given λ, or at λ = 0 and then every field's own knots."""
    shape = np.broadcast_shapes(norms.shape, beta.shape)
    norms, beta = (np.broadcast_to(x, shape).reshape(-1, shape[-1]) for x in (norms, beta))
    if lam is not None:
        ascending, position = np.unique(lam, return_inverse=True)
        out = Sweep(norms, beta, ascending).by_field().summary(ascending)[:, position]
    else:
        knots = np.sort(np.pad(norms / beta, [(0, 0), (1, 0)]))
        fields = zip(norms[:, None], beta, knots, strict=True)
        out = np.concatenate([Sweep(a, b, k).by_field().summary(k) for a, b, k in fields])
    return out.reshape(*shape[:-1], -1)
