"""Runs the checks of a contract, for ``check_layer`` and ``check_format``."""

from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

Subject = TypeVar("Subject")


def run_checks(
    checks: Mapping[str, Callable[[Subject], None]], subject: Subject, *, title: str, skip: Collection[str]
) -> None:
    """Give ``subject`` to each check that ``skip`` does not name, and raise one error for all that fail.

    ``title`` is what the error calls the subject.
    """
    if not __debug__:
        raise RuntimeError("The checks are assertions, which python -O removes. Run them without it.")
    if unknown := set(skip) - checks.keys():
        raise ValueError(f"skip takes a list of names from {', '.join(checks)}; but got {sorted(unknown)}.")
    failures = {}
    for name, check in checks.items():
        try:
            if name not in skip:
                check(subject)
        except Exception as error:
            error.add_note(f"In the check {name}.")
            failures[name] = error
    if failures:
        message = f"{title} fails {len(failures)} of the checks: {', '.join(failures)}."
        raise AssertionError(message) from ExceptionGroup(message, list(failures.values()))
