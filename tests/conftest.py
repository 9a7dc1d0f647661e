import gc
import os
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

# At Python's own threshold, looking for garbage in graphs takes up to a tenth of a test's time.
gc.set_threshold(50_000)


def pytest_collection_finish():
    """Spare the collector the libraries and the tests, which stay to the end."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of real files."""
    if not os.environ.get("DASKSPARSE_TEST_DATA"):
        pytest.skip("DASKSPARSE_TEST_DATA does not name the folder of real files")
    return Path(os.environ["DASKSPARSE_TEST_DATA"])


@pytest.fixture
def client():
    """Two workers in this process."""
    from distributed import Client, LocalCluster

    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    how = {"n_workers": 2, "threads_per_worker": 1, "processes": False}
    how["scheduler_kwargs"] = {"dashboard": False}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(**how, **where) as cluster,
        Client(cluster) as client,
    ):
        yield client
