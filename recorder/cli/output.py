"""Progress bars and short results."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import click


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the fraction done. Off a terminal, it logs each tenth."""
    import structlog
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(escape(description), total=1)
            yield lambda done: bar.update(task, completed=done)
        return
    tenths = 0

    def log(done: float) -> None:
        nonlocal tenths
        if int(done * 10) > tenths:
            tenths = int(done * 10)
            structlog.get_logger().info(description, percent=tenths * 10)

    yield log


def echo_added(rows: Mapping[str, int]) -> None:
    counts = [f"{count:,} {table}" for table, count in rows.items() if count]
    click.echo(f"Rows added: {', '.join(counts)}." if counts else "Nothing new: the store has these rows already.")
