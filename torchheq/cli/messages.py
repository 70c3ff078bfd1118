"""What the commands say on standard error, and their exit status."""

import logging
import os
import sys
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from torchheq.corpus import Summary

SOME_SKIPPED = 3  # click gives 1 to an error and 2 to a wrong command line
INTERRUPTED = 130

_MAX_KEYS = 5


def say(message: object) -> None:
    """Print a line above the progress bar, with users' text made harmless."""
    from tqdm import tqdm

    from torchheq.corpus.formats import printable

    tqdm.write(printable(message), file=sys.stderr)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


class Program(click.Group):
    """Turns bad input, a full disk and Ctrl-C into one line each."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, context: click.Context) -> Any:
        logger, handler = logging.getLogger("torchheq"), _Warnings()
        logger.addHandler(handler)
        try:
            return super().invoke(context)
        except KeyboardInterrupt:
            say(
                "Interrupted."
                + " Run the same command to carry on." * (context.invoked_subcommand == "apply")
            )
            context.exit(INTERRUPTED)
        except BrokenPipeError:
            raise  # click ends quietly, as a filter should when its reader has gone
        except (ValueError, OSError, MemoryError) as error:
            from torchheq.corpus.formats import explain, printable

            raise click.ClickException(printable(explain(error))) from error
        finally:
            logger.removeHandler(handler)


def count(number: int, noun: str) -> str:
    """``1 frame``, ``2,000 frames``."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def conclude(summary: "Summary", action: str, result: str) -> None:
    """Say what a job did, and exit with a status that tells whether anything was skipped."""
    if os.environ.get("RANK", "0") != "0" and "TORCHELASTIC_RUN_ID" in os.environ:
        return  # the first process speaks for all; another's failure would make torchrun kill it
    earlier = f" {summary.resumed:,} of them were done by an earlier run." if summary.resumed else ""
    say(
        f"{action} {count(summary.utterances, 'utterance')} ({count(summary.frames, 'frame')}){result}.{earlier}"
    )
    exit_if_skipped(list(summary.failures))


def exit_if_skipped(keys: list[str]) -> None:
    """Name the first few bad utterances again, at the end where they will be seen."""
    if keys:
        more = f" and {len(keys) - _MAX_KEYS:,} more" if len(keys) > _MAX_KEYS else ""
        say(f"Skipped {count(len(keys), 'bad utterance')}: {', '.join(keys[:_MAX_KEYS])}{more}.")
        raise click.exceptions.Exit(SOME_SKIPPED)
