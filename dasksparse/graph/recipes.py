"""Recipes: digests of what a job computes, by which it knows its own unfinished work.

The names of Dask's layers would nearly do, but they say too little and too much. They know an
importable function by its name alone, though its code may have been edited. And they change with
things that need not change a result: the time of an input file that was mended, or a list that a
function appends to. A layer of that second kind notes a `loose_recipe`. It, and each layer above
it, is then known by what it does and not by its name.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import xarray as xr
from dask.base import tokenize

from dasksparse.graph import code, folds
from dasksparse.graph.layers import Graph


class Recipes:
    """The recipes of the layers of a graph, and of the layers that its folds hide."""

    def __init__(self, graph: Graph) -> None:
        self._has_users_code = False
        self._digests: dict[str, str] = {}
        self._loose: set[str] = set()
        self._folded: dict[str, list[str]] = {}  # a fold's results rest on its batches alone
        while trees := [t for t in folds.trees_in(graph).values() if t.root not in self._folded]:
            for tree in trees:
                self._folded |= dict.fromkeys(tree.results, tree.fold.leaves)
                graph = graph.updated(tree.fold.graph.dask, ())
        self.graph, self._readers = graph, graph.noted("input_files")
        self._own, self._loose_own = graph.noted("recipe"), graph.noted("loose_recipe")

    @cached_property
    def has_users_code(self) -> bool:
        """Whether any layer calls code that a user may have edited."""
        for name in self.graph.names:
            self.of(name)
        return self._has_users_code

    def of(self, name: str) -> str:
        """Return the digest of a layer and of all that it rests on."""
        wanted = [name]
        while wanted:
            if lacking := [each for each in self._below(wanted[-1]) if each not in self._digests]:
                wanted += lacking
            elif (layer := wanted.pop()) not in self._digests:
                self._digests[layer] = digest(self._facts(layer))
        return self._digests[name]

    @staticmethod
    def of_values(values: Any) -> str:
        """Return the digest of something in memory."""
        return digest(code.Reader().facts(values))

    def _below(self, name: str) -> list[str]:
        if name in self._readers:  # How the files are read is left out.
            return []
        return self._folded.get(name) or list(self.graph.below(name))

    def _facts(self, name: str) -> Any:
        reader = code.Reader(self._digests)
        own = self._loose_own.get(name) or self._own.get(name) or self.graph.others_tasks(name)
        facts, below = reader.facts(own), self._below(name)
        self._has_users_code |= reader.has_users_code
        sources = sorted(self._digests[each] for each in below)
        # Dask names a script's function by its pickle, where each process orders a set differently.
        is_loose = name in self._loose_own or (reader.has_users_code and reader.has_sets)
        if not is_loose and self._loose.isdisjoint(below):
            return name, facts, sources
        self._loose.add(name)
        step = None if name in self._folded else self.graph.steps.get(name)
        return code.without_tokens(name), repr(step), facts, sources


def of_inputs(arrays: Sequence[xr.Variable], paths: Sequence[str]) -> str:
    """Return a digest of what an ensemble's names do not show, the same for a longer one.

    That is the sizes and times of these files, and the arithmetic that the user has done on it.
    """
    graph = Graph.of(*(each.data for each in arrays if each.chunks is not None))
    stamps: dict[str, Any] = {}
    for reader in graph.noted("input_files").values():
        stamps |= zip(reader.paths, reader.stamps.tolist(), strict=True)
    reader_of_code = code.Reader(dict.fromkeys(graph.names, "an array"))
    steps = (reader_of_code.facts(graph.others_tasks(name)) for name in graph.others_blockwise)
    return digest([[stamps.get(path) for path in paths], sorted(set(map(repr, steps)))])


def token_of(*objects: Any) -> str:
    """Return Dask's token of these objects, but one that also changes when their code is edited."""
    return tokenize(objects, code.Reader().facts(objects))


def digest(facts: Any) -> str:
    """Return a hash of the repr of `facts`. Stored studies hold such hashes: never change it."""
    return hashlib.sha256(repr(facts).encode(errors="replace")).hexdigest()[:32]
