"""The examples in the docstrings of the public functions run, and print what they show."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import dasksparse as dsp

pytestmark = pytest.mark.quick

FUNCTIONS = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in [("", dsp), ("plot.", dsp.plot), ("weights.", dsp.weights)]
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}


def example(name):
    scope = {"dsp": dsp, "np": np, "xr": xr}
    return doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, scope, name, None, None)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_ends_in_an_example_that_runs(name, tmp_path, monkeypatch):
    headings = re.findall(r"(\w+)\n *-{3,}\n", FUNCTIONS[name].__doc__)
    assert headings[-1:] == ["Examples"]
    assert example(name).examples
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    failures = []
    runner.run(example(name), out=failures.append)
    plt.close("all")
    assert not failures, "".join(failures)
