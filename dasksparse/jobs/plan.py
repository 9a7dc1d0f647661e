"""The plan of a job: which outputs a fold writes in parts, and which an ordinary graph does."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dasksparse.graph import batches, folds, steps
from dasksparse.graph.chunking import chunked
from dasksparse.graph.folds import Tree
from dasksparse.graph.layers import Graph
from dasksparse.graph.steps import Index
from dasksparse.jobs import ensembles
from dasksparse.jobs.outputs import Output, Target
from dasksparse.runtime.budget import Budget
from dasksparse.runtime.records import Workspace
from dasksparse.runtime.task_graphs import name_of

Chunk = tuple[str, Index]  # an output's name and a chunk's index
# Blocks that lie across the borders of batches are made up to twice, at the ends of a part.
_MOST_REPEATS = 2.5


@dataclass(frozen=True)
class Plan:
    targets: Mapping[str, Target]
    graph: Graph
    sources: Mapping[str, str]  # for each output of the ordinary graph, the layer of its chunks
    writing: Tree | None  # the fold that writes the others
    trees: Mapping[str, Tree]  # all the folds, by name

    @classmethod
    def of(
        cls, outputs: Mapping[str, Output], workspace: Workspace, in_parts: bool | None = None
    ) -> "Plan":
        """`in_parts` is how an earlier attempt wrote, whose records serve that way alone."""
        writing, others = _split(outputs, workspace, in_parts)
        arrays = {k: chunked(each.values, each.target.blocks).data for k, each in others.items()}
        graph = Graph.of(*arrays.values(), *([writing.layers()] if writing else []))
        trees: dict[str, Tree] = {}
        while new := [t for name, t in folds.trees_in(graph).items() if name not in trees]:
            for tree in new:
                trees[tree.fold.name] = tree = tree.replanned()
                graph = graph.updated(tree.layers().dask, tree.own_layers)
        sources = {name: array.name for name, array in arrays.items()}
        targets = {name: each.target for name, each in outputs.items()}
        return cls(targets, graph, sources, writing and trees[writing.fold.name], trees)

    @property
    def chunks(self) -> dict[Chunk, Any]:
        """The key of each chunk that the ordinary graph writes."""
        return {
            (name, index): (source, *index)
            for name, source in self.sources.items()
            for index in self.targets[name].stored(steps.indices(self.targets[name].blocks))
        }

    @property
    def keys(self) -> list[Any]:
        """The keys of all that the job must compute."""
        return [*self.chunks.values(), *([(self.writing.root, 0)] if self.writing else [])]

    @property
    def in_parts(self) -> list[Tree]:
        return [tree for tree in self.trees.values() if tree.graph]


def outline(outputs: Mapping[str, Output]) -> dict[str, Any]:
    """Return the parts in which these outputs would be written, for a dry run to print."""
    trees = Plan.of(outputs, Workspace("", "", "")).in_parts
    return {
        "parts": sum(len(tree.levels[0]) for tree in trees) or 1,
        "along": next((tree.fold.dim for tree in trees), None),
        "part_size": max((tree.levels[0].longest for tree in trees), default=None),
    }


def repeats(tree: Tree) -> float:
    """Return how many times the parts of a fold make each field, if that is more than usual."""
    count = batches.repeats(tree.fold.graph, tree.batch_tasks, tree.fold.groups)
    return count if count > _MOST_REPEATS else 1


def _split(
    outputs: Mapping[str, Output], workspace: Workspace, in_parts: bool | None
) -> tuple[Tree | None, Mapping[str, Output]]:
    """Return the fold that writes the outputs along an ensemble, and the other outputs."""
    if (dim := ensembles.dimension_to_split(outputs)) is None:
        return None, outputs
    own = ensembles.along(outputs, dim)
    others = {name: each for name, each in outputs.items() if name not in own}
    tree = Tree.of(ensembles.writing(own, dim, workspace), in_parts)
    return (tree, others) if _gains_from_parts(tree, others) else (None, outputs)


def _gains_from_parts(tree: Tree, others: Mapping[str, Output]) -> bool:
    if not tree.graph:
        return False
    if _holds_little(tree):
        return repeats(tree) == 1 and not _needs_the_batches(tree, others)
    return True


def _holds_little(tree: Tree) -> bool:
    """Return whether an ordinary graph would keep to the budget even if it held every field."""
    graph = tree.fold.graph
    names = set(map(name_of, tree.batch_tasks)) & graph.steps.keys()
    sizes = (
        graph.block_bytes(name) * steps.block_count(graph.steps[name].blocks) for name in names
    )
    return max(sizes, default=0) <= Budget.current().memory / 4


def _needs_the_batches(tree: Tree, others: Mapping[str, Output]) -> bool:
    """Return whether the set-up or another output, such as a mean, would make the fields again."""
    lazy = [each.values.data for each in others.values() if each.values.chunks is not None]
    graph = Graph.of(tree.fold.graph, *lazy)
    again = graph.needed([*tree.setup, *((array.name, *[0] * array.ndim) for array in lazy)])
    return any(key in again for key in tree.batch_tasks if graph.role(key))
