"""Refusing to write over an input, or over a file that is there."""

from collections.abc import Sequence
from typing import Any

from dasksparse.errors import Option, OutputExistsError
from dasksparse.runtime import files


def check_not_input(path: str, inputs: Sequence[str]) -> None:
    """Refuse to write a file over an input, or into an input store."""
    check_none_is_input([path], inputs)


def check_none_is_input(paths: Sequence[str], inputs: Sequence[str]) -> None:
    """As `check_not_input`, for many files."""
    taken = {canonical(files.resolve(each)) for each in inputs}
    for path in paths:
        parts = canonical(files.resolve(path)).split("/")
        if any("/".join(parts[: n + 1]) in taken for n in range(len(parts))):
            raise OutputExistsError(
                f"The output {path} would change the input. Choose another output."
            )


def canonical(location: str) -> str:
    """Return one spelling for all the names of a protocol, such as s3:// and s3a://."""
    if not files.is_url(location):
        return location
    return f"{type(files.filesystem(location)).__name__}://{location.partition('://')[2]}"


def check_file_free(path: Any, *, overwrite: bool) -> None:
    """Refuse to write a single file where something is, unless that is a file and may go."""
    location = files.resolve(path)
    if files.exists(location) and not files.filesystem(location).isfile(location):
        raise OutputExistsError(f"{path} exists, and is not a regular file. Choose another name.")
    if files.exists(location) and not overwrite:
        raise exists_error(path)


def exists_error(output: Any) -> OutputExistsError:
    """Return the refusal of an output that could be replaced."""
    return OutputExistsError(
        f"{output} exists. Choose another output, or replace it with ",
        Option("overwrite", True),
        ".",
    )
