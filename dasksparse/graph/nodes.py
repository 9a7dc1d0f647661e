"""A node of a fold's tree, and the records from which a job resumes the fold."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dasksparse.graph.steps import Cuts
from dasksparse.runtime import files, records
from dasksparse.runtime.records import Workspace

State = dict[str, Any]  # nested dicts of arrays
Span = tuple[int, int]  # the realizations from one position up to another

# How many batches leave a witness, and so are done again when a job resumes.
WITNESSES = 2


def span_of(cuts: Cuts, block: int) -> Span:
    span = cuts.span(block)
    return span.start, span.stop


def contains(outer: Span, inner: Span) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


@dataclass
class Node:
    """A run of realizations, folded."""

    span: Span
    states: dict[str, State]  # by reduction
    rows: dict[str, np.ndarray]  # the kept values whose block is not yet whole
    files: np.ndarray  # the ids of the input files that it has read
    blocks: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)  # by name and start
    records: list[Span] = field(default_factory=list)  # those that hold its work

    def __sizeof__(self) -> int:
        """Dask's workers count their memory by this."""
        return _nbytes([self.states, self.rows, self.blocks])


def _nbytes(value: Any) -> int:
    if isinstance(value, dict | list):
        return sum(map(_nbytes, value.values() if isinstance(value, dict) else value))
    return getattr(value, "nbytes", 0)


@dataclass(frozen=True)
class FoldRecords:
    """The folder in which a job keeps the nodes of one fold."""

    workspace: Workspace
    name: str

    @property
    def folder(self) -> str:
        return f"{self.workspace.records}/{self.name}"

    def of_node(self, span: Span) -> str:
        return f"{self.folder}/{span[0]}-{span[1]}"

    def of_block(self, name: str, start: int) -> str:
        return f"{self.folder}/kept/{name}.{start}"

    def of_witness(self, slot: int) -> str:
        return f"{self.folder}/witness.{slot % WITNESSES}"

    def spans(self) -> list[Span]:
        """Return in order the recorded nodes, but for those inside another."""
        names = (name.partition("-") for name in files.entries(self.folder))
        spans = [(int(a), int(b)) for a, _, b in names if a.isdigit() and b.isdigit()]
        outermost: list[Span] = []
        for span in sorted(spans, key=lambda span: (span[0], -span[1])):
            if not outermost or not contains(outermost[-1], span):
                outermost.append(span)
        return outermost

    def load(self, span: Span) -> Node:
        return Node(span, **records.read(self.of_node(span)), records=[span])

    def store(self, node: Node) -> None:
        """Record a node in place of those below it, which keeps the scratch space flat."""
        if node.records == [node.span]:
            return
        contents = {"states": node.states, "rows": node.rows, "files": node.files}
        with self.workspace.writing(self.of_node(node.span)):
            for (name, start), block in node.blocks.items():
                records.write(self.of_block(name, start), {"block": block})
            records.write(self.of_node(node.span), contents)
        for span in node.records:
            files.remove(self.of_node(span))
        node.blocks, node.records = {}, [node.span]
