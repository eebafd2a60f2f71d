"""Messages and progress on standard error, and the signals that stop a run."""

import contextlib
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator

from gpu_epsi.errors import Stopped

LINE_INTERVAL = 5.0  # seconds between progress lines, where there is no terminal


def printable(text: str) -> str:
    """File names may hold control characters, or bytes that are not text."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


class ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = {logging.ERROR: "gpu-epsi: error: ", logging.WARNING: "gpu-epsi: "}.get(record.levelno, "")
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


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
def stop_signals(defer: bool = False) -> Iterator[Callable[[], None]]:
    """Make SIGTERM unwind like Ctrl-C. With `defer`, the first one waits until the yielded function is called."""
    received: list[int] = []

    def check() -> None:
        if received:
            raise Stopped(received[0])

    def handle(number: int, frame: object) -> None:
        received.append(number)
        if not defer or len(received) > 1:
            check()

    if threading.current_thread() is not threading.main_thread():
        yield check
        return
    previous = signal.signal(signal.SIGTERM, handle)
    try:
        yield check
    finally:
        signal.signal(signal.SIGTERM, previous)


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
            print(f"{furthest:4.0%}  {stage}  {left}".rstrip(), file=sys.stderr, flush=True)

    if not (shown and sys.stderr.isatty()):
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
