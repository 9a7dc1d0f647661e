"""What can be known of a user's code: its instructions, and the values and functions that it names.

That is never all. A function may read a file, or call a library that has since been upgraded. So
work is only reused if some of it, done again, also gives the same values.
"""

import dis
import importlib.util
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.graph.chunking import digest

_TOKEN = re.compile(r"[0-9a-f]{32}")
# A function that uses one of these may keep a log or a count in a list or a dict.
_CHANGING = {"append", "add", "extend", "insert", "pop", "setdefault", "update", "STORE_SUBSCR"}
_PLAIN = (
    type(None),
    bool,
    int,
    float,
    complex,
    bytes,
    range,
    slice,
    PurePath,
    np.generic,
    np.dtype,
)


def without_tokens(text: str) -> str:
    return _TOKEN.sub("", text)


class Reader:
    """Turns objects into nested lists that have the same repr in every process."""

    def __init__(self, layers: Mapping[str, str] | None = None) -> None:
        """`layers` has the digests that stand for the names of layers.

        Without it, a lazy array is known by its shape alone. Its name would change when its file is
        moved, or with another version of this package.
        """
        self.has_users_code = self.has_sets = False
        self._layers, self._entered = layers, set[int]()

    def facts(self, value: Any) -> Any:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, str):
            return (self._layers or {}).get(value) or without_tokens(value)
        if id(value) in self._entered:
            return "itself"
        self._entered.add(id(value))
        try:
            return self._of_object(value)
        finally:
            self._entered.remove(id(value))

    def _of_object(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return str(value.dtype), value.shape, digest(value)
        if isinstance(value, xr.DataArray | xr.Variable):
            return self.facts([value.dims, value.data, value.attrs, _indexes(value)])
        if hasattr(type(value), "__dask_graph__") and hasattr(value, "chunksize"):
            return value.shape, None if self._layers is None else value.name
        if isinstance(value, Mapping):
            return sorted(map(self.facts, value.items()), key=repr)
        if isinstance(value, set | frozenset):
            self.has_sets = True
            return sorted(repr(self.facts(item)) for item in value)
        if isinstance(value, list | tuple):
            return [self.facts(item) for item in value]
        if isinstance(value, partial):
            return self.facts([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.facts([value.__func__, value.__self__])
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, self.facts(value.co_consts)
        if hasattr(value, "__wrapped__"):  # As by functools.cache, or by Numba.
            return self.facts(value.__wrapped__)
        return self._of_instance(value)

    def _of_function(self, function: FunctionType) -> Any:
        cells = dict(_closure(function))
        if not _is_users(function.__module__):  # It may wrap one of the user's.
            return function.__qualname__, self.facts([v for v in cells.values() if callable(v)])
        self.has_users_code = True
        steps = list(_instructions(function.__code__))
        used = {step.argval for step in steps if isinstance(step.argval, str)}
        assigned = {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
        assigned |= {s.argval for s in dis.get_instructions(function) if s.opname == "STORE_DEREF"}
        loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        named = {k: v for k, v in function.__globals__.items() if k in loaded} | cells
        imported = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
        named |= {f"import {name}": _users_module(name) for name in imported}
        for name, module in list(named.items()):
            if isinstance(module, ModuleType) and _is_users(module.__name__):
                named[name] = tuple(v for k, v in sorted(vars(module).items()) if k in used)
        if _CHANGING & (used | {step.opname for step in steps}):
            assigned |= {k for k, v in named.items() if isinstance(v, list | dict | set)}
        constants = {name: value for name, value in named.items() if name not in assigned}
        defaults = function.__defaults__, function.__kwdefaults__
        return self.facts([function.__code__, defaults, constants])

    def _of_instance(self, value: Any) -> Any:
        """Return an object's name or its type's. Of a user's class, add methods and attributes."""
        kind = value if isinstance(value, type) else type(value)
        name = getattr(value, "__name__", None) if callable(value) else None
        if not _is_users(kind.__module__):
            return kind.__qualname__, name if isinstance(name, str) else None
        methods = [each for each in vars(kind).values() if isinstance(each, FunctionType)]
        attributes = {} if value is kind else getattr(value, "__dict__", {})
        return kind.__qualname__, self.facts([methods, attributes])


def _indexes(array: xr.DataArray | xr.Variable) -> dict[Any, Any]:
    return {dim: index.values for dim, index in getattr(array, "indexes", {}).items()}


def _closure(function: FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # It has not been assigned yet.
            continue


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _users_module(name: str) -> ModuleType | None:
    """Return a module that a function imports when it is called, if it is the user's own."""
    top = name.partition(".")[0]
    if not top or top == "dasksparse" or top in sys.stdlib_module_names:
        return None
    with suppress(ImportError, ValueError):
        if (spec := importlib.util.find_spec(top)) and not _is_installed(spec.origin):
            return importlib.import_module(name)
    return None


def _is_users(module: str | None) -> bool:
    """Return whether a module is neither ours, nor Python's, nor of an installed package."""
    top = (module or "").partition(".")[0]
    if top == "dasksparse" or top in sys.stdlib_module_names:
        return False
    return top == "__main__" or not _is_installed(getattr(sys.modules.get(top), "__file__", None))


@cache
def _is_installed(path: str | None) -> bool:
    folders = ("site-packages", "dist-packages", sysconfig.get_path("purelib"))
    return any(folder in (path or "") for folder in folders)
