"""mypy checks `given["name"]` against `Given`. These check what it cannot."""

import re
from pathlib import Path

import dasksparse.cli
from dasksparse.cli.given import Given
from dasksparse.cli.main import cli

# Those that a Session takes, and those of commands with plain arguments.
NOT_GIVEN = {
    "precision",
    "scheduler",
    "workers",
    "threads",
    "memory",
    "overwrite",
    "as_json",
    "dry_run",
}
NOT_GIVEN |= {"store", "folder", "version"}


def parameters(command):
    below = map(parameters, getattr(command, "commands", {}).values())
    return {parameter.name for parameter in command.params}.union(*below)


def test_given_names_every_option_and_no_other():
    assert set(Given.__annotations__) == parameters(cli) - NOT_GIVEN


def test_every_name_that_is_asked_for_with_get_is_an_option():
    code = "".join(path.read_text() for path in Path(dasksparse.cli.__file__).parent.glob("*.py"))
    asked = set(re.findall(r'given\.get\("(\w+)"', code))
    assert "mask" in asked
    assert asked <= set(Given.__annotations__)
