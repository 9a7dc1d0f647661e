"""The `dasksparse` command."""

import errno
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from dasksparse._version import __version__
from dasksparse.cli import (
    anomalies,
    applicable,
    bandpowers,
    custom,
    demo,
    export,
    flags,
    frontier,
    info,
    inpaint,
    posterior,
    regularize,
    report,
    spectrum,
    studies,
    transforms,
    verify,
)
from dasksparse.cli.output import note
from dasksparse.errors import DasksparseError, DasksparseWarning, Message

_RESUME = "The same command resumes an unfinished job."


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="dasksparse")
def cli() -> None:
    """Sparse isotropic regularization of random fields on the sphere."""


for _command in (
    regularize.regularize,
    frontier.frontier,
    transforms.analyze,
    transforms.synthesize,
    transforms.smooth,
    transforms.resample,
    spectrum.spectrum,
    bandpowers.bandpowers,
    studies.simulate,
    studies.study,
    inpaint.inpaint,
    posterior.wiener_filter,
    posterior.constrained_realizations,
    report.report,
    info.info,
    verify.verify,
    export.export,
    demo.demo,
):
    cli.add_command(_command)
studies.study.add_command(anomalies.anomalies)
studies.study.add_command(custom.custom)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for a refusal, 1 for a failure."""
    with warnings.catch_warnings():
        _print_warnings()
        try:
            flags.check_given_once(sys.argv[1:] if arguments is None else arguments)
            return cli.main(arguments, "dasksparse", standalone_mode=False) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return 2
        except click.ClickException as error:
            return _fail(2, f"{error.format_message()} See --help.")
        except DasksparseError as error:
            return _fail(2, " ".join([error.spelled(applicable.spell), *_notes(error)]))
        except (click.Abort, KeyboardInterrupt):
            return _fail(130, f"Interrupted. {_RESUME}")
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                return _fail(1, f"The disk is full ({error.strerror}). Make room. {_RESUME}")
            return _fail(1, f"{str(error).rstrip('.')}. {_RESUME}")
        except MemoryError as error:
            advice = "Set --memory to what is really free."
            return _fail(1, " ".join(["Out of memory.", *_notes(error), advice, _RESUME]))
        except Exception as error:
            if (cause := _cluster_failure(error)) is None:
                raise
            return _fail(1, f"{cause} {_RESUME}")


def _notes(error: Exception) -> list[str]:
    return getattr(error, "__notes__", [])


def _cluster_failure(error: Exception) -> str | None:
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    if isinstance(error, distributed.KilledWorker):
        return "Workers died again and again on one task, most often for want of memory."
    return "The scheduler went away." if isinstance(error, distributed.CancelledError) else None


def _fail(status: int, message: str) -> int:
    note(f"error: {message}")
    return status


def _print_warnings() -> None:
    """Show each of our warnings once, as a plain line."""
    seen, default = set(), warnings.showwarning

    def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, DasksparseWarning):
            default(message, category, *args, **kwargs)
        elif str(message) not in seen:
            seen.add(str(message))
            text = message.spelled(applicable.spell) if isinstance(message, Message) else message
            note(f"warning: {text}")

    warnings.simplefilter("always", DasksparseWarning)
    warnings.showwarning = show
