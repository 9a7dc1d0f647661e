import numpy as np
import pytest

from dasksparse.kernels.shrinkage import shrink

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("method", ["group", "hard", "garrote"])
@pytest.mark.parametrize("typical", [None, 0.0, 1.0, 1e9])
def test_a_sweep_equals_one_lam_at_a_time_whichever_ratios_stray(method, typical):
    generator, lam = np.random.default_rng(0), np.array([0, 0.5, 1, 1.1, 3, 50])
    beta = 10 ** generator.uniform(-4, 4, 40)
    norms = beta * generator.choice([0, 0.5, 0.7, 1, 1.05, 2, 9], (7, 40))
    typical = None if typical is None else np.full(40, typical)
    sweep, binned = shrink.Sweep(norms, beta, lam, method, typical), np.zeros((4, 7, 40))
    expected = shrink.totals(norms[:, None], beta, lam, method)
    np.testing.assert_allclose(sweep.by_field(), expected, rtol=1e-12)

    sweep.add_by_degree(binned)
    survivals, energy = sweep.degree_totals(binned)
    kept = shrink.alpha(norms[:, None], beta, lam, method) * norms[:, None]
    np.testing.assert_array_equal(survivals, np.sum(kept > 0, 0))
    np.testing.assert_allclose(energy, np.sum(kept**2, 0), rtol=1e-12)
