"""A user's Python file, and the modules beside it that it imports."""

import ast
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

import dasksparse as dsp
from dasksparse.errors import DasksparseError, MissingInputError
from dasksparse.graph.recipes import digest

_NAME = "__experiment__"
_UNNAMED = {
    ast.Lambda: "<lambda>",
    ast.GeneratorExp: "<genexpr>",
    ast.ListComp: "<listcomp>",
    ast.DictComp: "<dictcomp>",
    ast.SetComp: "<setcomp>",
}
# The functions that draw a seed if they get none, and how many arguments precede the seed.
_SEEDED = ((dsp.simulate, 1), (np.random.default_rng, 0))


class ExperimentFile:
    """The file as a module. Inside `importable`, it finds its neighbours as a script does."""

    def __init__(self, path: str) -> None:
        self.path = Path(path).resolve()
        if not self.path.is_file():
            raise MissingInputError(f"There is no file {path}.")
        if self.path.suffix != ".py":
            raise DasksparseError(f"EXPERIMENT is a Python file, named .py, and not {path}.")
        self.module = ModuleType(_NAME)
        self.module.__file__ = str(self.path)
        self._modules = {_NAME: self.module}
        self._trees: dict[str, ast.Module] = {}

    @contextmanager
    def importable(self) -> Iterator[None]:
        before = sys.path, sys.argv, sys.dont_write_bytecode
        sys.path, sys.argv = [str(self.path.parent), *sys.path], [str(self.path)]
        sys.dont_write_bytecode = True  # Its cache misses an edit made within the same second.
        sys.modules[_NAME] = self.module
        try:
            yield
        finally:
            self.find_neighbours()
            sys.path, sys.argv, sys.dont_write_bytecode = before
            self._forget()

    def run(self) -> None:
        self._trees[_NAME] = ast.parse(self.path.read_bytes(), str(self.path))
        try:
            exec(compile(self._trees[_NAME], str(self.path), "exec"), vars(self.module))
        except SystemExit:
            raise DasksparseError(
                f'{self.path.name} ends the program. Put that under if __name__ == "__main__".'
            ) from None

    def find_neighbours(self) -> list[str]:
        """Return the modules beside the file that have been imported since the last call."""
        new = {
            name: module
            for name, module in sys.modules.copy().items()
            if name not in self._modules and self._is_beside(name, module)
        }
        self._modules |= new
        return list(new)

    def _is_beside(self, name: str, module: Any) -> bool:
        if name.partition(".")[0] in ("dasksparse", "_dasksparse_launcher", "__main__"):
            return False
        facts, place = getattr(module, "__dict__", {}), self.path.parent.joinpath(*name.split("."))
        spec = facts.get("__spec__")
        folders = getattr(spec, "submodule_search_locations", None) or ()
        return facts.get("__file__") == f"{place}.py" or str(place) in folders

    @property
    def files(self) -> dict[str, str]:
        """The Python file of each module. A folder without __init__.py has none."""
        found = {name: vars(module).get("__file__") for name, module in self._modules.items()}
        return {name: path for name, path in found.items() if path}

    def _tree(self, name: str) -> ast.Module:
        if name not in self._trees:
            self._trees[name] = ast.parse(Path(self.files[name]).read_bytes())
        return self._trees[name]

    def _short(self, path: str) -> str:
        return str(Path(path).relative_to(self.path.parent))

    def digests(self) -> dict[str, str]:
        """Return a digest of each file's code, in which comments and layout do not count."""
        return {self._short(p): digest(ast.dump(self._tree(n))) for n, p in self.files.items()}

    def defining(self, function: str, line: int) -> str | None:
        """Return the file that has a function of this name at this line, if just one does."""
        found = [
            path
            for name, path in self.files.items()
            if any(_spans(node, function, line) for node in ast.walk(self._tree(name)))
        ]
        return found[0] if len(found) == 1 else None

    def unseeded_draws(self) -> list[str]:
        """Return the places, as a message names them, that draw without a seed."""
        return [
            f"Line {node.lineno} of {self._short(path)}"
            for name, path in self.files.items()
            for node in ast.walk(self._tree(name))
            if isinstance(node, ast.Call) and _lacks_seed(node, self._modules[name])
        ]

    @contextmanager
    def by_value(self) -> Iterator[None]:
        """Send workers the code itself, and not its name.

        distributed tries plain pickle first, which names whatever it can import. So the modules
        must also be out of its reach.
        """
        with ExitStack() as stack:
            for module in self._modules.values():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            sys.path.remove(str(self.path.parent))
            self._forget()
            yield

    def _forget(self) -> None:
        for name in self._modules:
            sys.modules.pop(name, None)


def _spans(node: ast.AST, function: str, line: int) -> bool:
    """Return whether the node is that function, by a traceback's name for it, around the line."""
    if isinstance(node, ast.FunctionDef):
        return function == node.name and node.lineno <= line <= (node.end_lineno or 0)
    if isinstance(node, ast.expr) and function == _UNNAMED.get(type(node)):
        return node.lineno <= line <= (node.end_lineno or 0)
    return False


def _lacks_seed(call: ast.Call, module: ModuleType) -> bool:
    if any(isinstance(each, ast.Starred) for each in call.args):
        return False
    seeds = [ast.unparse(each.value) for each in call.keywords if each.arg in ("seed", None)]
    called = _named(call.func, module)
    return any(called is f and len(call.args) <= n for f, n in _SEEDED) and seeds in ([], ["None"])


def _named(node: ast.expr, module: ModuleType) -> Any:
    """Return what a name such as np.random.default_rng means in a module, if anything."""
    if isinstance(node, ast.Attribute) and isinstance(
        own := _named(node.value, module), ModuleType
    ):
        return getattr(own, node.attr, None)
    return vars(module).get(node.id) if isinstance(node, ast.Name) else None
