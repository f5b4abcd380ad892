"""What commands print: tables and progress for people, one JSON object for scripts."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

_MOST_ROWS = 40


def print_json(value: Mapping[str, object]) -> None:
    """Prints the one object that `--json` promises."""
    print(json.dumps(value, indent=2, allow_nan=False))


def report(json: bool, facts: Mapping[str, object], *lines: str) -> None:
    """Prints a command's result: `facts` for a script, or `lines` for a person."""
    if json:
        print_json(facts)
    else:
        say("\n".join(lines))


def plain(text: object) -> str:
    """`text` with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def say(text: str = "", *, stderr: bool = False, style: str | None = None) -> None:
    """Prints a line for people. Nothing in it is read as markup."""
    _console(stderr).print(plain(text), style=style, soft_wrap=True)


def notify(text: str) -> None:
    """Prints a line for people on standard error, where it cannot spoil a command's JSON."""
    say(text, stderr=True)


def print_table(
    title: str, columns: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 1
) -> None:
    """Prints a table whose first `text_columns` columns are text and the rest numbers."""
    from rich import box
    from rich.table import Table

    table = Table(title=plain(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(columns):
        table.add_column(column, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    _console(False).print(table)


def print_first_rows(
    title: str,
    columns: Sequence[str],
    rows: Sequence[Sequence[object]],
    advice: str = "",
    text_columns: int = 1,
) -> None:
    """Prints a table with a row for each member. Of a long one, it says how many rows are left out."""
    print_table(title, columns, rows[:_MOST_ROWS], text_columns=text_columns)
    if len(rows) > _MOST_ROWS:
        say(f"... and {len(rows) - _MOST_ROWS:,} more. {advice}".rstrip())


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar on standard error. Yields a function that takes the steps done and the steps in all."""
    from rich.progress import Progress

    console = _console(True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _console(stderr: bool) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)
