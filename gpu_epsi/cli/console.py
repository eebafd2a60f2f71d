"""Messages and progress on standard error. A run does not depend on anyone's reading them."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator

LINE_INTERVAL = 5.0  # seconds between progress lines, where there is no terminal


def printable(text: str) -> str:
    """File names may hold control characters, or bytes that are not text."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def silence(descriptor: int) -> None:
    """So that nothing more fails there, not even the flush at exit."""
    nowhere = os.open(os.devnull, os.O_RDWR)
    if nowhere != descriptor:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)


def say(text: str) -> None:
    try:
        if sys.stderr:
            print(text, file=sys.stderr, flush=True)
    except OSError:
        silence(sys.stderr.fileno())


class ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = {logging.ERROR: "gpu-epsi: error: ", logging.WARNING: "gpu-epsi: "}.get(record.levelno, "")
        say(prefix + printable(record.getMessage()))


@contextlib.contextmanager
def only_errors() -> Iterator[None]:
    """For jobs that are not the user's own."""
    log = logging.getLogger("gpu_epsi")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


@contextlib.contextmanager
def progress_display(shown: bool = True) -> Iterator[Callable[[float, str], None]]:
    """A bar on a terminal, plain lines elsewhere."""
    started, furthest, last_line = time.monotonic(), 0.0, -LINE_INTERVAL

    def remaining(fraction: float) -> str:
        nonlocal furthest
        furthest = max(furthest, fraction)
        left = round((time.monotonic() - started) * (1 - furthest) / max(furthest, 1e-9))
        return f"about {left // 60}:{left % 60:02d} left" if furthest >= 0.02 else ""

    def line(fraction: float, stage: str) -> None:
        nonlocal last_line
        left = remaining(fraction)
        if shown and time.monotonic() - started >= last_line + LINE_INTERVAL:
            last_line = time.monotonic() - started
            say(f"{furthest:4.0%}  {stage}  {left}".rstrip())

    if not (shown and sys.stderr and sys.stderr.isatty()):
        yield line
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("reading", total=1)

        def update(fraction: float, stage: str) -> None:
            bar.update(task, description=f"{stage}  {remaining(fraction)}", completed=furthest)

        yield update
