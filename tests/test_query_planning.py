"""Dask reads array.query-planning as it is imported, so these start a process."""

import os
import subprocess
import sys

import numpy as np

SCRIPT = """
import numpy as np, xarray as xr, dasksparse as dsp
sky = xr.DataArray(np.ones(48), dims="cells", attrs={"ordering": "RING"})
for work in (
    lambda: dsp.simulate(np.ones(5), seed=1),
    lambda: dsp.as_map(np.ones(48), ordering="RING"),
    lambda: dsp.analyze(sky),
    lambda: dsp.save(xr.Dataset({"a": ("x", [1.0])}).chunk(), "out.zarr"),
):
    try:
        work()
    except dsp.DasksparseError as error:
        print(error)
"""
WAY_OUT = "array.query-planning on. Set DASK_ARRAY__QUERY_PLANNING=False"


def python(folder, *arguments):
    env = {**os.environ, "DASK_ARRAY__QUERY_PLANNING": "True"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


def test_python_refuses_with_the_way_out(tmp_path):
    done = python(tmp_path, "-c", SCRIPT)
    assert (done.stdout.count(WAY_OUT), done.stderr) == (4, "")
    assert os.listdir(tmp_path) == []


def test_a_command_refuses_in_one_line(tmp_path):
    np.savetxt(tmp_path / "cl.txt", np.c_[np.arange(5), np.ones(5)], header="ell C_ell")
    done = python(tmp_path, "-m", "dasksparse", "simulate", "cl.txt", "out.zarr", "--seed", "1")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert WAY_OUT in line
    assert os.listdir(tmp_path) == ["cl.txt"]
