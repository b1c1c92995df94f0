"""The errors that users see. Each message names the thing, the cause and the cure."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class Error(Exception):
    """The base of every error that the testbed raises on purpose."""

    exit_status = 1


class InputError(Error, ValueError):
    """An argument or a file is wrong."""

    exit_status = 2


class RadioError(Error):
    """A radio failed, or a link between two radios could not be measured."""


class BusError(Error):
    """A node did not answer, or refused a request."""


class StorageError(Error):
    """A record could not be written, or is damaged."""


class ConvergenceError(Error):
    """A solver ran out of steps, which proves nothing about the targets."""


class InfeasibleError(Error):
    """The targets cannot be met.

    `max_target_db` is the largest common target that can be met. `binding` names any users or
    antennas whose power ceilings stand in the way.
    """

    exit_status = 3

    def __init__(
        self, message: str, max_target_db: float = float("nan"), binding: tuple[str, ...] = ()
    ) -> None:
        super().__init__(message)
        self.max_target_db = max_target_db
        self.binding = binding


@contextmanager
def explaining(lines: Sequence[str], prefix: str = "") -> Iterator[None]:
    """Add each of `lines` once as a note to any `Error`. The block may still append to them."""
    try:
        yield
    except Error as error:
        for line in dict.fromkeys(lines):
            error.add_note(prefix + line)
        raise
