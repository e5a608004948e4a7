"""Errors that a user can fix, with the exit codes of the BIDS execution draft.

A message names the file, the cause and the fix. Any other exception is a fault of the app.
"""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class UserError(Exception):
    """Base of the errors that are shown as one message, without a traceback."""

    exit_code = 1


class UsageError(UserError, ValueError):
    """Options that are out of range, or that contradict each other."""

    exit_code = 2


class NotBIDSError(UserError):
    """The input folder is not a BIDS dataset."""

    exit_code = 16


class EmptySelectionError(UserError):
    """The selection matched nothing."""

    exit_code = 18


class BadDataError(UserError, ValueError):
    """An input exists but cannot be used as it is."""

    exit_code = 65


class MissingInputError(UserError):
    """A file or folder that the analysis needs is absent."""

    exit_code = 66


class OutputError(UserError):
    """The output cannot be written."""

    exit_code = 73


class AnalysisWarning(UserWarning):
    """Something that a reader of the results should know. The command puts it in the report."""


class ConvergenceWarning(AnalysisWarning):
    """A sampler or an optimiser did not reach the accuracy that was asked for."""


def warn(message: str, category: type[AnalysisWarning] = AnalysisWarning) -> None:
    """Raise a warning that points at the first line outside this package, which is the user's."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the block's warnings, for the record of a step that comes later."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AnalysisWarning)
        yield notes
    notes += [str(item.message) for item in caught if issubclass(item.category, AnalysisWarning)]


def combine(problems: Sequence[UserError]) -> UserError:
    """Merge problems into one error that lists them all, with the first one's exit code."""
    messages = list(dict.fromkeys(str(problem) for problem in problems))
    if len(messages) == 1:
        return problems[0]
    listing = "".join(f"\n  - {message}" for message in messages)
    return type(problems[0])(f"{len(messages)} problems were found:{listing}")


def require(condition: object, rule: str, given: object) -> None:
    """Refuse an argument that breaks a rule, such as "level must lie between 0 and 1"."""
    if not condition:
        raise BadDataError(f"{rule}, not {given!r}")


def quoted(text: str, limit: int = 100) -> str:
    """Quote a user's text for a message, cut short if it would bury the rest."""
    return repr(text if len(text) <= limit else f"{text[: limit - 4]} ...")


def unknown(kind: str, name: str, valid: Iterable[str]) -> str:
    """Word the message, such as for the ``kind`` "setting of cwas"."""
    valid = list(valid)
    guess = "".join(f" Did you mean {word!r}?" for word in get_close_matches(name, valid, 1))
    return f"Unknown {kind} {name!r}.{guess} Choose from: {', '.join(valid)}."


def check_keywords(given: Iterable[str], valid: Iterable[str], owner: str) -> None:
    """Raise a TypeError, as Python would, for a keyword that is not valid."""
    valid = list(valid)
    for name in given:
        if name not in valid:
            raise TypeError(unknown(f"{owner} setting", name, valid))
