"""A message names its options as data: each front end spells them, also after pickling."""

import pickle

import healpy as hp
import numpy as np
import pytest
from distributed import Client

import dasksparse as dsp
from dasksparse import errors
from dasksparse.cli.applicable import spell
from dasksparse.cli.main import run
from dasksparse.errors import Option

pytestmark = pytest.mark.quick

PARTS = ("Say ", Option("column"), ", ", Option("blank", "zero"), ", ", Option("scalar", True))
IN_PYTHON = "Say column=, blank='zero', scalar=True"
ON_THE_COMMAND_LINE = "Say --column, --blank zero, --scalar"


@pytest.mark.parametrize(
    "kind",
    [
        errors.DasksparseError,
        errors.MissingInputError,
        errors.OutputExistsError,
        errors.DasksparseWarning,
    ],
)
def test_both_spellings_and_the_notes_survive_pickling(kind):
    message = kind(*PARTS)
    message.add_note("In realization 3.")
    again = pickle.loads(pickle.dumps(message))
    assert type(again) is kind
    assert again.args == (str(again),) == (IN_PYTHON,)
    assert again.spelled(spell) == ON_THE_COMMAND_LINE
    assert again.__notes__ == ["In realization 3."]


def test_errors_and_warnings_come_back_from_a_worker():
    def task(parts):
        errors.warn(*parts)
        error = errors.MissingInputError(*parts)
        error.add_note("In realization 3.")
        raise error

    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        Client(processes=False, n_workers=1, **loopback) as client,
        pytest.warns(dsp.DasksparseWarning) as warned,
    ):
        error = client.submit(task, PARTS).exception()  # The warning was sent before it.
    assert error.spelled(spell) == warned.pop(dsp.DasksparseWarning).message.spelled(spell)
    assert error.spelled(spell) == ON_THE_COMMAND_LINE
    assert error.__notes__ == ["In realization 3."]


def test_an_option_is_the_masks_but_a_files_name_stays_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("sky.fits", "a--column.fits"):
        hp.write_map(name, np.ones(48), dtype=np.float64)
    line = "analyze sky.fits a.zarr --mask a--column.fits --mask-column 7"
    assert run(line.split()) == 2
    message = capsys.readouterr().err
    assert "a--column.fits" in message
    assert message.endswith("with --mask-column.\n")
    with pytest.raises(dsp.DasksparseError, match=r"with column=\.$"):
        dsp.open_map("a--column.fits", column=7)
