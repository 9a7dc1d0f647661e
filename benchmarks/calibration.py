"""How often the isotropy test rejects isotropic fields, and how surely it rejects the baselines."""

import numpy as np
from scipy import stats

import dasksparse as dsp

CL = np.r_[0, 0, np.ones(7)]
SEEDS = 200

print("| Input | Realizations | Rejected at 5% | at 1% | KS p for uniform p |")
print("|---|---|---|---|---|")
for distribution in ("gaussian", "lognormal"):
    for count in (50, 2000):
        skies = (
            dsp.simulate(CL, realizations=count, seed=s, distribution=distribution)
            for s in range(SEEDS)
        )
        p = np.array([dsp.isotropy_study(each, lam=3).p_value.values for each in skies])
        rejected = " | ".join(f"{np.sum(p < level)} of {SEEDS}" for level in (0.05, 0.01))
        print(
            f"| {distribution} | {count} | {rejected} | {stats.kstest(p, 'uniform').pvalue:.2g} |",
            flush=True,
        )

print("\n| Method | p | Largest z | Variance, pole / equator | Kurtosis, pole and equator |")
print("|---|---|---|---|---|")
for method in ("group", "l1", "l1-real"):
    study = dsp.isotropy_study(CL, lam=1, method=method, realizations=200_000, seed=0).compute()
    variance, kurtosis = (
        study[f"{name}_by_latitude"].sel(latitude=[90, 0]).values
        for name in ("variance", "kurtosis")
    )
    print(
        f"| {method} | {study.p_value.item():.2g} | {abs(study.z).max().item():.1f} "
        f"| {variance[0] / variance[1]:.2f} | {kurtosis[0]:.2f}, {kurtosis[1]:.2f} |"
    )
