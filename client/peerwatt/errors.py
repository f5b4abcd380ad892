"""The errors that Peerwatt raises on purpose. Each message is written for the person who will read it."""

from collections.abc import Iterator
from contextlib import contextmanager


class PeerwattError(Exception):
    """The base of every error that Peerwatt raises on purpose.

    Attributes
    ----------
    exit_code : int
        What the command exits with: 1 for a refusal by the market, and otherwise 2.

    Examples
    --------
    >>> import peerwatt
    >>> try:
    ...     peerwatt.parse_money("five")
    ... except peerwatt.PeerwattError as error:
    ...     print(error.exit_code)
    2
    """

    exit_code = 2


class InputError(PeerwattError, ValueError):
    """A file, setting or argument cannot be used.

    Parameters
    ----------
    cause : str
        What is wrong.
    file : path or str, optional
        The file at fault, which the message then begins with.
    line : int, optional
        The line at fault, counted from 1.

    Examples
    --------
    >>> print(InputError("the price is missing", "orders.csv", 3))
    orders.csv, line 3: the price is missing
    """

    def __init__(self, cause: str, file: object = None, line: int | None = None) -> None:
        where = [str(file)] if file is not None else []
        if line is not None:
            where.append(f"line {line}")
        super().__init__(f"{', '.join(where)}: {cause}" if where else cause)


class NodeError(PeerwattError):
    """A node cannot be reached, is the wrong one, or gave an answer that cannot be used.

    A payment that raises this may still have been sent. Repeating the same call finishes that payment, and
    does not make a second.

    Examples
    --------
    >>> NodeError("the node serves another chain").exit_code
    2
    """


class Refused(PeerwattError):
    """The market's rules refused an action.

    Parameters
    ----------
    rule : str
        The contract's name for the rule. A program should test this, and not the message.
    detail : str
        The reason, in words.

    Examples
    --------
    >>> Refused("NotMember", "the admin must add this key first").rule
    'NotMember'
    """

    exit_code = 1

    def __init__(self, rule: str, detail: str) -> None:
        super().__init__(rule, detail)
        self.rule = rule
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.rule}: {self.detail}"


@contextmanager
def located(file: object, key: str = "") -> Iterator[None]:
    """Makes an `InputError` from the block name the file at fault, and the `key` in it if one is given."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}" if key else str(error), file) from None


@contextmanager
def file_must_be(verb: str, file: object) -> Iterator[None]:
    """Turns an `OSError` from the block into "FILE: cannot be read: CAUSE", where `verb` is "read"."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot be {verb}: {error.strerror}", file) from error


def missing_extra(feature: str, package: str, extra: str) -> InputError:
    """The error for a feature whose optional package is not installed."""
    return InputError(f'{feature} needs {package}: run pip install ".[{extra}]" in your clone of Peerwatt')
