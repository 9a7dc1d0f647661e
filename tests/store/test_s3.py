"""Stores on object storage, against an S3 server on loopback."""

import json
import logging
import os
import signal
import socket
import threading
import time
import uuid
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import truth
import xarray as xr
from interruptions import STALLS, Stall, save_with_a_stalled_writer
from processes import assert_same, finish, refusal, start, succeed, write_spectrum

import dasksparse as dsp
from dasksparse import model
from dasksparse.jobs import lock
from dasksparse.runtime import files
from dasksparse.store.job import StoreJob
from dasksparse.store.targets import ArrayTarget

s3fs = pytest.importorskip("s3fs")
moto = pytest.importorskip("moto.server")

SMALL = xr.Dataset({"x": ("n", [1.0, 2.0])})


@pytest.fixture(scope="module")
def server():
    """moto, with a record of the requests and a hook that sees each one first.

    The hook returns True to deny a request, or a WSGI application to answer it.
    """
    from werkzeug.serving import make_server

    backend = moto.DomainDispatcherApplication(moto.create_backend_app)
    state = SimpleNamespace(requests=[], hook=None, backend=backend)

    def application(environ, respond):
        request = f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}"
        if answer := state.hook and state.hook(request):
            if callable(answer):
                return answer(environ, respond)
            respond("403 Forbidden", [("Content-Length", "0")])
            return [b""]
        state.requests.append(request)
        return backend(environ, respond)

    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    http = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=http.serve_forever, daemon=True).start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{http.port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield state
    http.shutdown()


@pytest.fixture
def s3(server):
    server.hook = None
    return s3fs.S3FileSystem(use_listings_cache=False)


@pytest.fixture
def bucket(s3, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_spectrum("cl.txt", 600)
    url = f"s3://{uuid.uuid4().hex}"
    s3.mkdir(url)
    return url


def top(s3, url):
    return sorted(name.rpartition("/")[2] for name in s3.ls(url))


@pytest.mark.filterwarnings("error")
def test_save_open_verify_and_overwrite(s3, bucket):
    url, alm = f"{bucket}/a b/fit.zarr", truth.random_alm(8)
    dsp.save(SMALL, f"{url}2")
    dsp.save(SMALL, url)
    assert list(dsp.open_store(url)) == ["x"]
    with pytest.raises(FileExistsError):
        dsp.save(alm, url)
    dsp.save(alm, url, overwrite=True)
    assert top(s3, f"{bucket}/a b") == ["fit.zarr", "fit.zarr2"]
    assert "x" not in top(s3, url)
    truth.assert_close(dsp.open_alm(url), alm, 0)
    assert dsp.verify(url) == []
    s3.get(url, "copy.zarr", recursive=True)
    assert dsp.verify("copy.zarr") == []
    s3.rm(f"{url}/alm/c/0/0")
    assert dsp.verify(url) == ["alm/c/0/0: missing"]
    with pytest.raises(dsp.DasksparseError, match="missing"):
        dsp.open_alm(url).compute()


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("/theirs", "not a dasksparse store"),
        ("/theirs/data", "not a dasksparse store"),
        ("/ours", "holds notes.txt"),
        ("/the*", "pattern"),
        ("//ours", "two slashes"),
        ("", "whole bucket"),
        ("-absent/a.zarr", "bucket does not exist"),
    ],
)
def test_a_refusal_changes_nothing(s3, bucket, output, words, capsys):
    dsp.save(SMALL, f"{bucket}/ours")
    s3.pipe({f"{bucket}/theirs/data": b"precious", f"{bucket}/ours/notes.txt": b"precious"})
    before = s3.find(bucket)
    assert words in refusal(f"simulate cl.txt {bucket}{output} --lmax 4 --overwrite", capsys)
    assert s3.find(bucket) == before


def test_another_spelling_of_the_input_is_not_replaced(bucket, capsys):
    dsp.save(truth.random_alm(4), f"{bucket}/a")
    line = f"regularize {bucket}/a {bucket.replace('s3:', 's3a:')}/a/ --lam 1 --overwrite"
    assert "replace the input" in refusal(line, capsys)


def test_a_store_that_xarray_is_reading_goes_only_after_it_was_read(bucket):
    dsp.save(SMALL, f"{bucket}/a")
    dsp.save(2 * xr.open_zarr(f"{bucket}/a"), f"{bucket}/a", overwrite=True)
    xr.testing.assert_equal(dsp.open_store(f"{bucket}/a").compute(), 2 * SMALL)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_store_of_another_program_is_refused_once_it_is_rewritten(bucket):
    def write(value):
        xr.Dataset({"map": ("cells", [value] * 12)}).to_zarr(f"{bucket}/in.zarr", mode="w")

    write(1.0)
    sky = dsp.open_map(f"{bucket}/in.zarr", ordering="RING")
    assert sky.values.tolist() == [1.0] * 12
    write(2.0)
    with pytest.raises(dsp.DasksparseError, match="changed after it was opened"):
        sky.compute()


def test_a_job_that_its_data_stops_keeps_the_old_store(s3, bucket):
    url = f"{bucket}/a.zarr"
    dsp.save(SMALL, url)
    huge = dsp.as_map(1e300 * truth.noise_map(4), ordering="RING")
    with pytest.raises(dsp.DasksparseError, match="beyond the range"):
        dsp.save(huge, url, overwrite=True, dtype="float32")
    xr.testing.assert_equal(dsp.open_store(url).compute(), SMALL)
    assert top(s3, bucket) == ["a.zarr"]


def kill_at(server, line, text, count):
    """Kill a job when its `count`-th request with `text` in it arrives, and drop that request."""
    seen = []
    with start(line) as job:

        def hook(request):
            if text in request:
                seen.append(request)
            if len(seen) == count:
                job.send_signal(signal.SIGKILL)
            return len(seen) >= count

        server.hook = hook
        assert finish(job)[0] == -signal.SIGKILL
    server.hook = None


def test_a_killed_replacement_keeps_the_old_store_and_resumes(server, s3, bucket):
    url = f"{bucket}/out.zarr"
    line = f"simulate cl.txt {url} --realizations 6 --seed 1 --overwrite --threads 1"
    dsp.save(SMALL, url)
    kill_at(server, line, "/store/alm/c/", 4)
    xr.testing.assert_equal(dsp.open_store(url).compute(), SMALL)
    server.requests.clear()
    succeed(line)
    assert sum(each.startswith("PUT") and "/store/alm/c/" in each for each in server.requests) == 3
    succeed(line.replace(url, "whole.zarr"))
    assert_same(url, "whole.zarr")
    assert top(s3, bucket) == ["out.zarr"]


@pytest.mark.parametrize("replaces", [False, True], ids=["writing", "copying into place"])
def test_a_killed_job_resumes(server, s3, bucket, capsys, replaces):
    url = f"{bucket}/out.zarr"
    line = f"simulate cl.txt {url} --realizations 6 --seed 1 --overwrite --threads 1"
    if replaces:
        dsp.save(truth.random_alm(4), url)
    kill_at(server, line, "out.zarr/alm/c/", 4)
    with pytest.raises(dsp.DasksparseError, match="unfinished"):
        dsp.open_store(url)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(url)
    assert "differs in --seed" in refusal(f"simulate cl.txt {url} --realizations 6", capsys)
    s3.pipe(f"{url}/notes.txt", b"precious")
    assert "holds notes.txt" in refusal(line, capsys)
    s3.rm(f"{url}/notes.txt")
    server.requests.clear()
    succeed(line)
    written = [each for each in server.requests if each.startswith("PUT") and "/alm/c/" in each]
    assert len(written) == (6 if replaces else 3)
    assert not any(".partial/" in each for each in written)
    succeed(line.replace(url, "whole.zarr"))
    assert_same(url, "whole.zarr")
    assert top(s3, bucket) == ["out.zarr"]


def test_a_job_that_fails_after_a_killed_copy_leaves_the_only_whole_store(
    server, s3, bucket, capsys
):
    url = f"{bucket}/out.zarr"
    line = f"simulate cl.txt {url} --realizations 6 --seed 1 --overwrite --threads 1"
    dsp.save(SMALL, url)
    kill_at(server, line, "out.zarr/alm/c/", 4)
    np.save("blank.npy", np.full(48, np.nan))
    assert "blank" in refusal(f"analyze blank.npy {url} --ordering ring --overwrite", capsys)
    succeed(line.replace(url, "whole.zarr"))
    assert_same(url, "whole.zarr")
    assert top(s3, bucket) == ["out.zarr"]


@pytest.mark.parametrize("seed", [1, 2], ids=["resumed", "discarded"])
def test_a_job_that_lost_its_storage_at_any_request_can_be_run_again(server, s3, bucket, seed):
    url = f"{bucket}/out.zarr"
    dsp.save(SMALL, url)
    server.requests.clear()
    dsp.save(SMALL, url, overwrite=True)
    changes = sum(not each.startswith(("GET", "HEAD")) for each in server.requests)
    for allowed in range(seed, changes, 2):
        left = iter(range(allowed))
        server.hook = lambda r, left=left: r[:3] not in "GET HEA" and next(left, None) is None
        with pytest.raises(PermissionError):
            dsp.save(SMALL + allowed, url, overwrite=True)
        server.hook = None
        s3.rm(f"{url}.partial/lock")  # As if the lease had run out.
        dsp.save(SMALL + allowed * seed, url, overwrite=True)
        xr.testing.assert_equal(dsp.open_store(url).compute(), SMALL + allowed * seed)
        assert top(s3, bucket) == ["out.zarr"]


def test_a_lease_holds_while_it_is_renewed(s3, bucket, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.2)
    with StoreJob(f"{bucket}/a.zarr", {}) as job:
        first, deadline = s3.cat(f"{job.output}.partial/lock"), time.time() + 60
        while s3.cat(f"{job.output}.partial/lock") == first:
            assert time.time() < deadline
        monkeypatch.setattr(lock, "LEASE_SECONDS", 60)
        with pytest.raises(dsp.DasksparseError, match="Another job"):
            dsp.save(SMALL, job.output, overwrite=True)


def test_a_lease_from_another_host_is_taken_over_when_it_runs_out(s3, bucket):
    def held_since(seconds):
        stamp = {"id": "other", "host": "elsewhere", "pid": 1, "time": time.time() - seconds}
        s3.pipe(f"{bucket}/a.zarr.partial/lock", json.dumps(stamp).encode())

    held_since(0)
    with pytest.raises(dsp.DasksparseError, match="try again in 60 s"):
        dsp.save(SMALL, f"{bucket}/a.zarr")
    held_since(61)
    dsp.save(SMALL, f"{bucket}/a.zarr")
    assert top(s3, bucket) == ["a.zarr"]


def reply(status, xml):
    def application(environ, respond):
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond(status, [("Content-Type", "application/xml"), ("Content-Length", str(len(xml)))])
        return [xml.encode()]

    return application


def at_first_lease_request(server, answer):
    answers = [answer]
    server.hook = lambda r: (
        r.startswith("PUT") and r.endswith("/lock") and answers and answers.pop()
    )
    return answers


@pytest.mark.parametrize("error", ["412 PreconditionFailed", "409 ConditionalRequestConflict"])
def test_a_stale_lease_is_taken_over_whatever_the_server_says(server, s3, bucket, error):
    s3.pipe(f"{bucket}/a.zarr.partial/lock", b'{"id": "other", "time": 0}')
    left = at_first_lease_request(server, reply(error, f"<Error><Code>{error[4:]}</Code></Error>"))
    dsp.save(SMALL, f"{bucket}/a.zarr")
    assert not left
    assert top(s3, bucket) == ["a.zarr"]


def test_a_repeated_request_does_not_lock_a_job_out(server, s3, bucket):
    def stored_but_failed(environ, respond):
        list(server.backend(environ, lambda *_: None))
        respond("500 Internal Server Error", [("Content-Length", "0")])
        return [b""]

    left = at_first_lease_request(server, stored_but_failed)
    dsp.save(SMALL, f"{bucket}/a.zarr")
    assert not left
    assert top(s3, bucket) == ["a.zarr"]


@pytest.mark.parametrize("denied", [("POST",), ("POST", "DELETE")], ids=["some", "all"])
def test_denied_deletes_are_an_error(server, bucket, denied):
    url = f"{bucket}/a.zarr"
    dsp.save(SMALL, url)
    each = "<DeleteResult><Error><Key>x</Key><Code>AccessDenied</Code></Error></DeleteResult>"
    answers = {"POST": reply("200 OK", each), "DELETE": True}
    server.hook = lambda r: r.startswith(denied) and answers[r.split()[0]]
    with pytest.raises(PermissionError, match="refused to delete"):
        dsp.save(0 * SMALL, url, overwrite=True)
    if "DELETE" in denied:
        xr.testing.assert_equal(dsp.open_store(url).compute(), SMALL)
    else:
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(url)


def test_an_empty_folder_is_a_free_place(s3, bucket):
    def mark(*folders):
        for folder in folders:
            s3.call_s3("put_object", Bucket=bucket[5:], Key=f"{folder}/", Body=b"")

    url = f"{bucket}/a.zarr"
    mark("a.zarr", "a.zarr.partial", "b.zarr")
    dsp.save(SMALL, url)
    mark("a.zarr", "a.zarr/x")
    dsp.save(2 * SMALL, url, overwrite=True)
    xr.testing.assert_equal(dsp.open_store(url).compute(), 2 * SMALL)
    s3.pipe(f"{bucket}/b.zarr/b.zarr", b"precious")
    with pytest.raises(FileExistsError, match="not a dasksparse store"):
        dsp.save(SMALL, f"{bucket}/b.zarr", overwrite=True)


def test_a_job_that_lost_its_lease_neither_finishes_nor_cleans_up(server, s3, bucket):
    url = f"{bucket}/a.zarr"

    def take_over(request):
        if request.endswith("/x/c/0"):
            s3.pipe(f"{url}.partial/lock", b'{"id": "other"}')

    server.hook = take_over
    with pytest.raises(dsp.DasksparseError, match="Another job"):
        dsp.save(SMALL, url)
    assert not s3.exists(f"{url}/zarr.json")
    assert top(s3, f"{url}.partial")[:2] == ["job.json", "lock"]


@STALLS
def test_a_writer_that_wakes_late_does_no_harm(s3, bucket, stalls_in, wakes, monkeypatch):
    save_with_a_stalled_writer(f"{bucket}/a.zarr", monkeypatch, stalls_in, wakes)
    assert dsp.verify(f"{bucket}/a.zarr") == []
    assert top(s3, bucket) == ["a.zarr"]


@pytest.mark.parametrize("wakes", ["during", "after"])
@pytest.mark.parametrize("factor", [1, 2], ids=["resumed", "discarded"])
@pytest.mark.parametrize("paused_at", ["/x/c/2", "/2-3"], ids=["chunk", "record"])
def test_a_paused_job_that_was_taken_over_does_no_harm(
    s3, bucket, paused_at, factor, wakes, monkeypatch
):
    def clear(target, keep, real=ArrayTarget.clear):
        real(target, keep)
        stall.wake()

    def make_room(job, real=StoreJob.make_room):
        real(job)
        stall.wake()

    monkeypatch.setattr(model, "CHUNK_BYTES", 8)
    url, data = f"{bucket}/a.zarr", xr.Dataset({"x": ("n", np.arange(1.0, 5))}).chunk(n=1)
    call = "put_new" if "/c/" in paused_at else "put"
    stall = Stall(monkeypatch, files, call, lambda where, *_: where.endswith(paused_at))
    with dask.config.set(scheduler="sync", num_workers=1):
        stall.start(lambda: dsp.save(1 * data, url))
        s3.rm(f"{url}.partial/lock")  # As if the lease had run out.
        if wakes == "during" and factor == 1:
            monkeypatch.setattr(ArrayTarget, "clear", clear)
        elif wakes == "during":
            monkeypatch.setattr(StoreJob, "make_room", make_room)
        dsp.save(factor * data, url, overwrite=True)
        stall.wake()
    assert dsp.verify(url) == []
    xr.testing.assert_equal(dsp.open_store(url).compute(), factor * data.compute())
    assert top(s3, bucket) == ["a.zarr"]


def test_workers_transform_in_blocks_through_the_bucket(server, s3, bucket):
    dsp.save(dsp.as_map(truth.noise_map(32), ordering="RING"), f"{bucket}/sky.zarr")
    line = f"regularize {bucket}/sky.zarr OUTPUT --lam 0.1 --iterations 1 --save-map"
    env = {"DASK_DASKSPARSE__TRANSFORMS": "blocked"}
    with start(line.replace("OUTPUT", f"{bucket}/fit.zarr --workers 2"), env=env) as job:
        assert finish(job) == (0, [])
    assert any("/fit.zarr.partial/" in each and "/scratch/" in each for each in server.requests)
    assert top(s3, bucket) == ["fit.zarr", "sky.zarr"]
    succeed(line.replace("OUTPUT", "whole.zarr"))
    assert_same(f"{bucket}/fit.zarr", "whole.zarr", 1e-11)


def test_an_endpoint_that_does_not_answer_gives_one_message(bucket):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        env = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "AWS_MAX_ATTEMPTS": "1",
        }
        with start(f"simulate cl.txt {bucket}/a.zarr", env=env) as job:
            status, (message,) = finish(job)
    assert status == 1
    assert "Cannot reach" in message
