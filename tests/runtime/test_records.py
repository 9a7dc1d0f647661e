"""The files from which a job resumes."""

import numpy as np
import pytest

from dasksparse.runtime import records

pytestmark = pytest.mark.quick

GRID = np.arange(12.0).reshape(3, 4)
ARRAYS = {
    "rows": GRID,
    "columns": GRID.T,
    "strided": GRID[::-1, ::2],
    "one column": GRID[:, 1],
    "broadcast": np.broadcast_to(1j, 3),
    "no rows": np.zeros((0, 3), np.int64),
    "flag": np.array(True),
    "big-endian": GRID.astype(">f4"),
    "fields": np.ones(3, [("iterations", "i8"), ("vector", "f8", (2, 3)), ("converged", "?")]),
    "one row of fields": np.ones((), [("iterations", "i8"), ("converged", "?")]),
    "a line\nbreak": np.array(["µK", "\n"]),
    "times": np.array(["2020-01-01"], "datetime64[ns]"),
}


def test_a_record_gives_back_its_arrays_ready_for_use(tmp_path):
    records.write(path := str(tmp_path / "record"), {"arrays": ARRAYS, "none": {}, "count": 3})
    found = records.read(path)
    assert (found["none"], found["count"], list(found["arrays"])) == ({}, 3, list(ARRAYS))
    for name, array in found["arrays"].items():
        np.testing.assert_array_equal(array, ARRAYS[name], strict=True)
        assert array.flags.writeable
        assert array.flags.aligned
    assert found["arrays"]["columns"].flags.f_contiguous


def test_any_changed_byte_and_any_lost_end_is_noticed(tmp_path):
    records.write(str(path := tmp_path / "record"), {"a": np.arange(3), "b": {"c": 0.0}})
    sound = path.read_bytes()
    for at, byte in enumerate(sound):
        for damaged in (sound[:at], bytes(at), sound[:at] + bytes([byte ^ 1]) + sound[at + 1 :]):
            path.write_bytes(damaged)
            assert records.read_if_sound(str(path)) is None


def test_python_objects_are_not_recorded(tmp_path):
    with pytest.raises(ValueError, match="no Python objects"):
        records.write(str(tmp_path / "record"), {"a": np.array([print])})
