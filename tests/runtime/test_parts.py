"""Ensembles in parts: the numbers of the ordinary graph, from few tasks, with no work twice."""

import json
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from unittest import mock

import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
import truth
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from plans import parts_of
from processes import refusal, run, snapshot, succeed, write_spectrum

import dasksparse as dsp
from dasksparse import model
from dasksparse.graph import exchange, layers
from dasksparse.graph.chunking import chunked, picked
from dasksparse.jobs import plan, runner
from dasksparse.kernels.transforms import lanes, sht
from dasksparse.runtime import execute
from dasksparse.store import targets
from dasksparse.store.job import StoreJob
from dasksparse.store.writer import as_dataset

CL = 1 / np.arange(1.0, 10) ** 2


@pytest.fixture(autouse=True)
def small_chunks(tmp_path, monkeypatch):
    """A map of nside 4 fills a chunk, as one of nside 256 otherwise does."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(model, "CHUNK_BYTES", 8 * 192)
    with dask.config.set(num_workers=2):
        yield


def maps(count=32):
    return dsp.simulate(CL, realizations=count, seed=1, nside=4)


def fitted(sky, **how):
    fit = dsp.regularize(dsp.analyze(sky), **(how or {"sparsity": 0.5}), scale="norm")
    return fit.merge(dsp.map_errors(sky, fit)).assign(map=dsp.synthesize(fit.alm, 4))


def polarised():
    values = truth.noise_map(4, lead=(16, 3))
    sky = dsp.as_map(values, ordering="NESTED", dims=["realization", "field"])
    return dsp.regularize(dsp.analyze(sky.assign_coords(field=["U", "I", "Q"])), lam=0.1)


def files():
    for number, each in enumerate(truth.noise_map(4, lead=(16,))):
        hp.write_map(f"sky{number:02}.fits.gz", each, dtype=float)
    return fitted(dsp.open_map("sky*.fits.gz"))


def stored():
    dsp.save(maps(), "maps.zarr")
    return fitted(dsp.open_map("maps.zarr"), lam=[0.1, 0.2])


def count_syntheses(monkeypatch):
    """Return a list that gains an entry for each sky that is synthesized, in either way."""
    calls, each, together = [], sht.squares_to_pixels, lanes.synthesize
    monkeypatch.setattr(sht, "squares_to_pixels", lambda *a: calls.extend(a[0]) or each(*a))
    monkeypatch.setattr(lanes, "synthesize", lambda *a: calls.extend(chain(*a[0])) or together(*a))
    return calls


def assert_saved(obj):
    dsp.save(obj, "out.zarr")
    found, expected = dsp.open_store("out.zarr").compute(), as_dataset(obj).compute()
    for name in expected.data_vars:
        xr.testing.assert_allclose(found[name].variable, expected[name].variable, atol=1e-14)
    assert dsp.verify("out.zarr") == []
    assert not os.path.exists("out.zarr.partial")


INDEPENDENT = {
    "a spectrum": lambda: fitted(maps(37)),
    "a store": stored,
    "files": files,
    "polarisation": polarised,
    "spectra alone": lambda: dsp.power_spectrum(dsp.analyze(maps())),
    "xarray's own reduction": lambda: maps().std("cells").rename("rms"),
    "renamed spectra": lambda: dsp.power_spectrum(maps()).rename(realization="shell"),
    "uneven blocks": lambda: dsp.analyze(maps(100).chunk(realization=3)),
    "a selection": lambda: fitted(maps(100).isel(realization=slice(40, 7, -1))),
    "a concatenation": lambda: fitted(xr.concat([maps(9), maps(30)[9:]], "realization")),
    "another dimension": lambda: fitted(maps().rename(realization="shell")),
    "coarser maps": lambda: dsp.resample(maps(), 1),
    "a few degrees": lambda: dsp.regularize(dsp.analyze(maps(), 2), lam=0.01),
    "a common sky": lambda: maps() + dsp.synthesize(truth.random_alm(8), 4),
    "an error study": lambda: dsp.error_study(maps(), lam=[0.1, 0.3], nside=4, epsilon=0.5),
    "an isotropy study": lambda: dsp.isotropy_study(maps(64), lam=0.1),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", INDEPENDENT)
def test_parts_give_the_numbers_of_the_ordinary_graph(name):
    obj = INDEPENDENT[name]()
    assert parts_of(obj) > 1
    assert_saved(obj)


DEPENDENT = {
    "an anomaly": lambda sky: sky - sky.mean("realization"),
    "a mean beside the maps": lambda sky: xr.Dataset({"map": sky, "mean": sky.mean("realization")}),
    "a mean of spectra": lambda sky: dsp.power_spectrum(sky).mean("realization"),
    "one realization": lambda sky: dsp.power_spectrum(dsp.analyze(sky)).isel(realization=3),
}


@pytest.mark.parametrize("name", [*DEPENDENT, "a fit", "a study", "a common sky", "coarser maps"])
def test_no_sky_is_made_twice_or_in_vain(name, monkeypatch):
    calls = count_syntheses(monkeypatch)
    obj, expected = {
        **{key: (each(maps()), 8 if "one" in key else 32) for key, each in DEPENDENT.items()},
        "a fit": (fitted(maps()), 64),
        "a study": (dsp.error_study(maps(), lam=0.1), 32),
        "a common sky": (INDEPENDENT["a common sky"](), 33),
        "coarser maps": (INDEPENDENT["coarser maps"](), 32),
    }[name]
    assert (parts_of(obj) > 1) == (name not in DEPENDENT)
    dsp.save(obj, "first.zarr")
    assert len(calls) == expected
    assert_saved(obj)


def test_the_fields_of_a_study_share_their_skies(monkeypatch):
    calls = count_syntheses(monkeypatch)
    scales = xr.DataArray([1.0, 2.0], dims="channel")
    dsp.error_study(maps() * scales, lam=0.1).compute()
    assert len(calls) == 32


def large():
    """About 1 GB of maps that take no time to make."""
    model.CHUNK_BYTES = 2**23  # The fixture restores it.
    return dsp.simulate(CL, realizations=160, seed=1, nside=256)


def advice_on(obj, monkeypatch):
    """What `save` says before it starts, under a budget of 600 MB."""
    monkeypatch.setattr(runner, "_execute", mock.Mock(side_effect=KeyboardInterrupt))
    with warnings.catch_warnings(record=True) as said, dsp.configure(memory="600MB"):
        warnings.simplefilter("always")
        with pytest.raises(KeyboardInterrupt):
            dsp.save(obj, "out.zarr", overwrite=True)
        return " ".join(str(each.message) for each in said), parts_of(obj)


def test_an_ensemble_less_its_mean_runs_in_parts_if_it_does_not_fit(monkeypatch):
    anomaly = large() - large().mean("realization")
    said, parts = advice_on(anomaly, monkeypatch)
    assert (said, parts > 8) == ("", True)
    said, parts = advice_on(anomaly.std("realization"), monkeypatch)
    assert "cannot keep to its memory budget" in said
    assert "monte_carlo" in said


def test_a_shuffle_that_repeats_work_says_so(monkeypatch):
    large()
    skies = dsp.simulate(CL, realizations=4000, seed=1, nside=64)
    order = np.random.default_rng(0).permutation(4000)
    said, parts = advice_on(skies.isel(realization=order), monkeypatch)
    assert ("shuffle" in said, parts > 8) == (True, True)


@pytest.mark.parametrize("start", range(6, 10))
def test_a_selection_across_groups_makes_no_sky_more_than_twice(start, monkeypatch):
    monkeypatch.setattr(plan, "_holds_little", lambda _: False)
    calls = count_syntheses(monkeypatch)
    dsp.save(maps(64)[start:], "out.zarr")
    assert len(calls) <= 2 * 64


def test_a_large_ordinary_graph_names_monte_carlo(monkeypatch):
    assert "monte_carlo" in advice_on(maps(600).mean("realization"), monkeypatch)[0]
    assert advice_on(maps(60).mean("realization"), monkeypatch)[0] == ""


@pytest.mark.parametrize("name", ["an anomaly", "a shuffle"])
def test_parts_that_need_other_skies_give_the_right_numbers(name, monkeypatch):
    monkeypatch.setattr(plan, "_holds_little", lambda _: False)
    with truth.path("whole"):  # In groups, a shuffle repeats enough work for a warning.
        skies = maps(64).chunk(realization=2)
    shuffled = skies.isel(realization=np.random.default_rng(0).permutation(64))
    obj = shuffled if name == "a shuffle" else DEPENDENT[name](skies)
    assert parts_of(obj) > 4
    assert_saved(obj)


def test_skies_in_blocks_run_in_parts_that_delete_their_scratch(tmp_path):
    with truth.path("blocked"), dsp.configure(scratch=tmp_path / "scratch"):
        fit = fitted(dsp.reorder(maps(8), "NESTED"))
        assert parts_of(fit) > 1
        dsp.save(fit, "first.zarr")
        assert not snapshot("scratch")
        assert_saved(fit)


def test_planning_makes_the_tasks_of_a_few_realizations_alone(monkeypatch):
    made, tasks = [], layers.Generated.tasks
    monkeypatch.setattr(layers.Generated, "tasks", lambda s, k: made.extend(k) or tasks(s, k))
    counts = []
    for count in (20_000, 200_000):
        made.clear()
        assert 16 < parts_of(fitted(maps(count))) <= 2048
        counts.append(len(made))
    assert counts[1] < 2 * counts[0] < 5000


SEEN = dsp.as_map(1.0 * (np.arange(192) % 7 > 0), ordering="RING")
OPERATIONS = {
    "masked spectra": lambda sky: dsp.power_spectrum(sky, mask=SEEN),
    "cross-spectra": lambda sky: dsp.power_spectrum(sky, "dl", other=sky),
    "smoothing": lambda sky: dsp.smooth(sky, dsp.gaussian_beam(600)),
    "resampling": lambda sky: dsp.resample(sky, 2),
    "cleaning": lambda sky: dsp.remove_dipole(dsp.fill_blanks(dsp.reorder(sky, "NESTED"))),
    "rotation": lambda sky: dsp.rotate(dsp.analyze(sky, tol=1e-6), 0.1, 0.2, 0.3),
    "points": lambda sky: dsp.evaluate(dsp.analyze(sky), [1], [2]),
    "a frontier": lambda sky: dsp.frontier(dsp.analyze(sky), lam=[0.1, 0.2]),
    "a baseline": lambda sky: fitted(sky, lam=0.1, method="l1"),
    "denoising": lambda sky: dsp.regularize(dsp.analyze(sky), noise=CL, method="garrote"),
    "inpainting": lambda sky: dsp.inpaint(sky, mask=SEEN, lam=0.1, keep_seen=True),
    "an error study": lambda sky: dsp.error_study(sky, lam=0.1, nside=4),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_no_operation_writes_out_a_task_for_each_realization(name):
    found = OPERATIONS[name](maps(5000)).__dask_graph__().layers.items()
    assert [key for key, layer in found if layer.is_materialized() and len(layer) > 500] == []


@pytest.mark.parametrize(
    "name", ["a spectrum", "files", "a common sky", "coarser maps", "an isotropy study"]
)
def test_a_scheduler_sees_a_task_for_each_part(name, client):
    obj = INDEPENDENT[name]()
    parts = parts_of(obj)
    dsp.save(obj, "first.zarr")
    seen = {entry[0] for entry in client.cluster.scheduler.transition_log}
    assert parts < len(seen) <= parts + 12
    with dask.config.set(scheduler="threads"):
        dsp.save(obj, "second.zarr")
    xr.testing.assert_equal(*(xr.open_zarr(f"{each}.zarr") for each in ("first", "second")))


def test_what_all_parts_need_is_one_task_even_in_blocks(client, tmp_path):
    with truth.path("blocked"), dsp.configure(scratch=tmp_path / "scratch"):
        study = dsp.error_study(maps(4) + 100, lam=0.1)
        dsp.save(study, "first.zarr")
        assert len({entry[0] for entry in client.cluster.scheduler.transition_log}) <= 4 + 2
        assert_saved(study)


@pytest.mark.quick
def test_a_job_resumes_under_any_number_of_threads(monkeypatch):
    fit, write = fitted(maps(128)), targets.ArrayTarget.write

    def failing(self, workspace, index, block):
        if index[:1] == (81,):
            raise OSError("interrupted")
        return write(self, workspace, index, block)

    calls = count_syntheses(monkeypatch)
    with monkeypatch.context() as patch, dask.config.set(num_workers=1):
        patch.setattr(targets.ArrayTarget, "write", failing)
        with pytest.raises(OSError, match="interrupted"):
            dsp.save(fit, "out.zarr")
        before, done = parts_of(fit), len(calls)
    with dask.config.set(num_workers=4):
        assert parts_of(fit) > before
        dsp.save(fit, "out.zarr")
    # Two syntheses for each sky. The group that failed is made again, and two as witnesses.
    assert done > 8
    assert 2 * 128 <= len(calls) <= 2 * (128 + 3 * 8)
    truth.assert_close(dsp.open_store("out.zarr")["l2_error"], fit["l2_error"])


def test_saving_what_a_cluster_holds(client):
    assert_saved(fitted(maps(8)).persist())


def save_one(path):
    dsp.save(dsp.analyze(maps(4)), path)


def test_saving_inside_every_thread_of_a_cluster(client):
    paths = [os.path.abspath(f"{number}.zarr") for number in range(2)]
    for future, path in zip(client.map(save_one, paths), paths, strict=True):
        future.result(timeout=60)
        assert dsp.verify(path) == []


def test_two_jobs_with_one_input_share_a_scheduler(client):
    with truth.path("blocked"):
        fit = fitted(maps(1))
    jobs = [threading.Thread(target=dsp.save, args=(fit, f"{n}.zarr")) for n in range(2)]
    [each.start() for each in jobs], [each.join() for each in jobs]
    for number in range(2):
        truth.assert_close(dsp.open_store(f"{number}.zarr")["map"], fit["map"])


def test_the_key_of_a_scratch_task_names_its_directory():
    def keys(folder):
        with truth.path("blocked"), dask.config.set({exchange.JOB_SCRATCH: folder}):
            return {name for name in maps(1).data.dask.layers if name.startswith("spill")}

    assert keys("a") == keys("a") != set()
    assert not keys("a") & keys("b")


def test_keys_are_the_same_in_every_process():
    code = """
import dask, numpy as np, dasksparse as dsp
with dask.config.set({"dasksparse.transforms": "blocked"}):
    alm = 2 * dsp.simulate(np.ones(700), seed=1) + dsp.simulate(np.ones(700), seed=2)
    graph = dict(dsp.regularize(alm, lam=[1, 2]).alm.data.dask)
print(sorted((str(k), sorted(map(str, t.dependencies))) for k, t in graph.items()))
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": n}
        )
        for n in "12"
    )
    assert b"reread" in first
    assert first == second


def fail_once(block, flag):
    if not os.path.exists(flag):
        open(flag, "w").close()
        raise OSError("interrupted")
    return block


@pytest.mark.parametrize("lazily", [lambda x: x, lambda x: x.chunk(), dsp.fill_blanks])
def test_a_save_does_not_resume_the_work_of_the_same_memory_in_another_order(lazily):
    flat = truth.noise_map(4, lead=(3,)).ravel()
    stop = da.ones(1).map_blocks(fail_once, os.path.abspath("flag"), meta=np.ones(0))
    first, second = (
        lazily(dsp.as_map(each, ordering="RING")).to_dataset(name="map").assign(stop=("x", stop))
        for each in (flat.reshape(3, 192), flat.reshape(192, 3).T)
    )
    with pytest.raises(OSError, match="interrupted"), dask.config.set(scheduler="sync"):
        dsp.save(first, "out.zarr")
    dsp.save(second, "out.zarr", overwrite=True)
    truth.assert_close(dsp.open_store("out.zarr")["map"], second["map"])


CHUNKS = st.lists(st.integers(1, 6), min_size=1, max_size=5)


@given(CHUNKS, CHUNKS, st.integers(1, 9), st.integers(1, 9), st.randoms())
def test_new_blocks_and_picked_entries_are_numpys(rows, columns, height, width, rng):
    values = np.arange(sum(rows) * sum(columns)).reshape(sum(rows), -1)
    old = xr.Variable(("a", "b"), da.from_array(values, (tuple(rows), tuple(columns))))
    new = chunked(old, {"a": height, "b": width})
    assert new.chunks == old.data.rechunk((height, width)).chunks
    assert np.array_equal(new.values, values)
    groups = [rng.choices(range(2 * sum(columns)), k=size) for size in (2, 1)]
    both = np.hstack([values, -values])
    assert np.array_equal(picked([old, -new], "b", groups).values, both[:, sum(groups, [])])  # noqa: RUF017


@pytest.mark.parametrize("name", ["out.zarr", "out.fits"])
def test_a_dry_run_writes_nothing_and_foretells_the_output(name, capsys, monkeypatch):
    monkeypatch.setattr(model, "CHUNK_BYTES", 2**17)
    write_spectrum("cl.txt", 64)
    count = 16 if name.endswith("zarr") else 1
    line = f"simulate cl.txt {name} --nside 32 --realizations {count} --seed 1 --json"
    succeed(f"{line} --dry-run")
    plan = json.loads(capsys.readouterr().out)
    assert os.listdir() == ["cl.txt"]
    succeed(line)
    written = [each for each in snapshot(".") if each != "cl.txt"]
    assert plan["parts"] == -(-count // 8)
    assert len(written) <= plan["files"] <= len(written) + 1
    assert sum(map(os.path.getsize, written)) == pytest.approx(plan["bytes"], rel=0.1)
    assert "--overwrite" in refusal(f"{line} --dry-run", capsys)


def test_a_dry_run_refuses_the_unfinished_work_of_another_job(capsys, monkeypatch):
    write_spectrum("cl.txt", 8)
    line = "simulate cl.txt out.zarr --nside 4 --seed 1"
    with monkeypatch.context() as patch:
        patch.setattr(StoreJob, "commit", mock.Mock(side_effect=OSError("interrupted")))
        assert run(line.split()) == 1
    before = snapshot(".")
    succeed(f"{line} --dry-run")
    assert "differs in --dtype" in refusal(f"{line} --dtype float32 --dry-run", capsys)
    assert snapshot(".") == before


def test_a_request_past_the_limit_is_refused_before_any_graph(capsys, monkeypatch):
    write_spectrum("cl.txt", 64)
    monkeypatch.setattr(dsp, "simulate", None)
    message = refusal("simulate cl.txt out.zarr --nside 1024 --realizations 9000000", capsys)
    assert "the limit is 2,000,000" in message
    assert os.listdir() == ["cl.txt"]


def test_float32_narrows_the_maps_alone():
    fit = fitted(maps(8))
    dsp.save(fit, "out.zarr", dtype="float32")
    found = dsp.open_store("out.zarr")
    assert np.array_equal(found["map"], fit["map"].values.astype(np.float32))
    assert (found["map"].dtype, found["alm"].dtype) == (np.float32, np.complex128)
    assert found["map"].attrs == fit["map"].attrs
    with pytest.raises(dsp.DasksparseError, match="has none"):
        dsp.save(fit.alm, "alm.zarr", dtype="float32")
    with pytest.raises(dsp.DasksparseError, match="beyond the range"):
        dsp.save(1e60 * fit["map"], "large.zarr", dtype="float32")


def test_the_threads_of_a_worker_unpack_the_plan_once(monkeypatch):
    unpacked, together = [], threading.Barrier(8)

    def loads(packed):
        unpacked.append(packed)
        time.sleep(0.05)  # The others arrive meanwhile.
        return "work"

    def part(_):
        together.wait()
        return packed.value

    packed = pickle.loads(pickle.dumps(execute.Packed("name", "work")))
    monkeypatch.setattr(execute.cloudpickle, "loads", loads)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(part, range(8))) == ["work"] * 8
    assert len(unpacked) == 1
