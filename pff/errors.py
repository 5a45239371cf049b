"""The one exception that means "the user can fix this"."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the cause; the commands print it and exit with status 2."""


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin the message of any InputError from inside with the key or the line that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
