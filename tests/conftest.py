import os
from pathlib import Path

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
    with LocalCluster(**how, **where) as cluster, Client(cluster) as client:
        yield client
