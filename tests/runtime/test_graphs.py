"""Laziness, work done once, and what a graph holds in memory."""

import gc
import subprocess
import sys

import dask
import healpy as hp
import numpy as np
import pytest
import truth
from dask.callbacks import Callback
from dask.task_spec import Alias, Task, TaskRef

import dasksparse as dsp
from dasksparse.kernels.random_fields import draws
from dasksparse.kernels.transforms import fields, quadrature
from dasksparse.runtime import task_graphs


def everything(sky):
    alm = dsp.analyze(dsp.remove_dipole(sky), tol=1e-6)
    fit = dsp.regularize(
        alm, sparsity=[0.3, 0.6], beta=dsp.weights.from_observed(alm), scale="norm"
    )
    cl = np.ones(9)
    return [
        fit,
        dsp.map_errors(sky, fit, fourier=alm),
        dsp.regularize(alm, lam=0.1, method="l1"),
        dsp.frontier(alm),
        dsp.scaling_curve(alm, lam=0.1, gamma=[1, 2]),
        dsp.synthesize(dsp.rotate(fit.alm, 1, 2, 3), 64, bands=50, ordering="NESTED"),
        dsp.evaluate(alm, 1, 2),
        dsp.power_spectrum(alm),
        dsp.error_study(cl, lam=1, realizations=9, epsilon=1, nside=4),
        dsp.error_study(dsp.simulate(cl, realizations=9), lam=1, epsilon=1),
        dsp.isotropy_study(dsp.simulate(cl, realizations=60, distribution="lognormal"), lam=1),
    ]


@pytest.mark.parametrize("way", ["whole", "blocked"])
def test_building_graphs_computes_nothing(way):
    sky = dsp.as_map(truth.noise_map(64), ordering="NESTED").chunk()
    with truth.no_computing(), truth.path(way):
        assert all(map(dask.is_dask_collection, everything(sky)))


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


@pytest.mark.parametrize("way", ["whole", "blocked"])
def test_several_lambdas_share_one_analysis_and_take_one_synthesis_each(way, monkeypatch, tmp_path):
    analyses = count_calls(monkeypatch, quadrature, "first_estimate")
    syntheses = count_calls(monkeypatch, fields, "orders_to_leg")
    sky = dsp.as_map(truth.noise_map(512), ordering="NESTED")
    with truth.path(way):
        fit = dsp.regularize(dsp.analyze(sky, 700), lam=[0.01, 0.02], scale="norm")
        fit = fit.merge(dsp.map_errors(sky, fit)).assign(map=dsp.synthesize(fit.alm, 512))
        dsp.save(fit, tmp_path / "fit.zarr")
    assert (len(analyses), len(syntheses)) == (3, 2 * 3)  # 701 orders are three blocks.


def test_each_row_of_tiles_is_drawn_once(monkeypatch):
    rows = count_calls(monkeypatch, draws.Directions, "rows")
    alm = dsp.simulate(np.ones(1300), seed=1)
    drawn = dsp.degree_norms(alm).values
    assert not rows
    truth.assert_close(dsp.degree_norms(2 * alm), 2 * drawn)
    assert len(rows) == 3


def test_shrinking_a_simulation_before_it_is_drawn_changes_nothing():
    alm = dsp.simulate(1 / np.arange(1.0, 1302), realizations=2, seed=1)
    lazy, eager = (dsp.regularize(a, lam=1.45, scale="norm").alm for a in (alm, alm.compute()))
    assert "simulate" in str(lazy.data.dask.layers.keys())
    assert "scale" not in str(lazy.data.dask.layers.keys())
    truth.assert_close(lazy, eager)


def test_a_simulation_made_again_stays_undrawn_when_the_first_is_gone(monkeypatch):
    rows = count_calls(monkeypatch, draws.Directions, "rows")
    first = dsp.simulate(np.ones(40), seed=1)
    expected, second = dsp.degree_norms(first).values, dsp.simulate(np.ones(40), seed=1)
    del first
    gc.collect()
    truth.assert_close(dsp.degree_norms(second), expected)
    assert not rows


class Held(Callback):
    """The most bytes that the scheduler held between tasks."""

    most = 0

    def _posttask(self, key, result, graph, state, worker):
        arrays = (
            each
            for each in state["cache"].values()
            if isinstance(each, np.ndarray) and any(each.strides)
        )
        self.most = max(self.most, sum(each.nbytes for each in arrays))


def test_the_second_pass_reads_the_store_again(tmp_path):
    dsp.save(dsp.simulate(np.ones(3001), seed=1), tmp_path / "alm.zarr")
    alm = dsp.open_alm(tmp_path / "alm.zarr")
    with dsp.configure(memory="500MB"), Held() as held:
        dsp.save(dsp.regularize(alm, sparsity=[0.5, 0.7], scale="norm"), tmp_path / "fit.zarr")
    assert 0 < held.most < alm.nbytes / 5


def test_a_job_in_blocks_never_holds_its_map(tmp_path):
    dsp.save(dsp.synthesize(truth.random_alm(64), 1024, ordering="NESTED"), tmp_path / "sky.zarr")
    sky = dsp.open_map(tmp_path / "sky.zarr")
    with dsp.configure(memory="450MB"), Held() as held:
        fit = dsp.regularize(dsp.analyze(sky, 700), lam=[0.1, 0.2], scale="norm")
        dsp.save(fit.merge(dsp.map_errors(sky, fit)), tmp_path / "fit.zarr")
    assert 0 < held.most < sky.nbytes / 2


def test_scratch_data_goes_with_the_lazy_result(tmp_path):
    with truth.path("blocked"), dsp.configure(scratch=tmp_path):
        alm = dsp.analyze(dsp.as_map(truth.noise_map(64), ordering="RING"))
    alm.compute()
    assert list(tmp_path.iterdir())
    del alm
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_a_job_that_cannot_fit_is_refused_with_the_amount_it_needs():
    alm = dsp.simulate(np.ones(4001), seed=1)
    with dsp.configure(memory="500MB"):
        dsp.synthesize(alm, 2048)
        with pytest.raises(
            dsp.DasksparseError, match=r"Rotation holds whole fields.* needs 1\.\d GB.* 500 MB"
        ):
            dsp.rotate(alm, 1, 2, 3)
        with pytest.raises(dsp.DasksparseError, match=r"Synthesis at nside 32768.* needs 1\.\d GB"):
            dsp.synthesize(alm, 32768)
    with pytest.raises(dsp.DasksparseError, match="such as 500MB"):
        dsp.configure(memory="plenty")


def test_a_budget_sets_the_threads_unless_the_user_has(monkeypatch):
    monkeypatch.setattr("dasksparse.runtime.budget.CPU_COUNT", 8)
    with dsp.configure(memory="400MB"):
        assert dask.config.get("num_workers") == 1
        with dsp.configure(memory="20GB"):
            assert dask.config.get("num_workers") == 8
    with dask.config.set(num_workers=3), dsp.configure(memory="20GB"):
        assert dask.config.get("num_workers") == 3


def test_a_large_array_is_not_copied_and_may_not_change():
    values = np.ones(12 * 1024**2)
    alm = dsp.analyze(dsp.as_map(values, ordering="RING"), 0)
    assert alm.values.item() == pytest.approx(np.sqrt(4 * np.pi))
    values[-1] = 2
    with pytest.raises(dsp.DasksparseError, match="changed after"):
        alm.compute()


def test_a_command_on_threads_loads_no_cluster_plotting_or_fits_library(tmp_path):
    hp.write_map(tmp_path / "sky.fits", truth.noise_map(512), nest=True, dtype=np.float32)
    line = ["regularize", "sky.fits", "fit.zarr", "--lmax", "600", "--lam", "0.01"]
    code = f"import sys, dasksparse.cli.main as m; assert m.run({line}) == 0; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path)
    assert not {"matplotlib", "distributed", "astropy", "healpy"} & set(loaded.split())


def test_importing_loads_no_plotting_cluster_or_fits_library():
    code = "import sys, dasksparse.cli.main; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "dasksparse.ops" in loaded.stdout.split()
    assert not {"matplotlib", "distributed", "astropy", "healpy"} & set(loaded.stdout.split())


@pytest.mark.parametrize("seed", range(20))
def test_joining_chains_keeps_results_and_repeats_no_work(seed):
    rng, calls, tasks = np.random.default_rng(seed), [], {}

    def work(number, *inputs):
        calls.append(number)
        return number, inputs

    for number in range(30):
        sources = [f"t{each}" for each in rng.integers(max(number - 3, 0), number or 1, 2)]
        sources, key = sources[: rng.choice([0, 1, 1, 1, 2]) if number else 0], f"t{number}"
        if len(sources) == 1 and rng.random() < 0.3:
            tasks[key] = Alias(key, sources[0])
        else:
            tasks[key] = Task(key, work, number, *map(TaskRef, sources))
    used = {source for task in tasks.values() for source in task.dependencies}
    keys = [key for key in tasks if key not in used or rng.random() < 0.2]
    expected, once = dask.get(tasks, keys), sorted(calls)
    calls.clear()
    joined = task_graphs.joined(tasks, keys)
    assert dask.get(joined, keys) == expected
    assert sorted(calls) == once
    assert len(joined) < len(tasks)
