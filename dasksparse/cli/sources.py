"""The files that a command reads. A store is tied to them, and no output may replace one."""

from dasksparse.cli.inputs import Given
from dasksparse.cli.weights import beta_file
from dasksparse.io.paths import resolved_inputs


def files_read(given: Given) -> list[str]:
    others = [given.get(name) for name in ("mask", "beam", "noise")]
    return resolved_inputs([given["source"], *others, beta_file(given)])
