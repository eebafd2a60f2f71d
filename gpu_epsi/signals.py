"""Signals that end a command by unwinding it, and the moments at which they must wait."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpu_epsi.errors import Stopped

# A closed terminal, Ctrl-C, and what schedulers and limits send.
NAMES = ("SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")
STOPPING = [getattr(signal, name) for name in NAMES if hasattr(signal, name)]


@dataclass
class Stop:
    """The state of a command's signals."""

    number: int = 0  # of the first that came
    deferred: bool = False  # the first SIGTERM waits for `check`
    too_late: bool = False  # the outputs are in place

    def check(self) -> None:
        if self.number and not self.too_late:
            raise Stopped(self.number)

    def __call__(self, number: int, frame: object) -> None:
        waits = self.deferred and not self.number and number == signal.SIGTERM
        self.number = self.number or number
        if not waits:
            self.check()


@contextlib.contextmanager
def _handled(numbers: list[int], handler: Any) -> Iterator[None]:
    on_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if on_main}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextlib.contextmanager
def stop_signals(stop: Stop) -> Iterator[None]:
    """Those that are ignored, as under nohup, stay so."""
    with _handled([number for number in STOPPING if signal.getsignal(number) not in (signal.SIG_IGN, None)], stop):
        yield


def current_stop() -> Stop:
    """The running command's; or outside one, a state that nothing changes."""
    return next((found for found in map(signal.getsignal, STOPPING) if isinstance(found, Stop)), Stop())


@contextlib.contextmanager
def uninterrupted(last: bool = False) -> Iterator[None]:
    """Signals that would raise an exception are delivered afterwards. After a command's `last` work, they are not."""
    stop, came = current_stop(), list[int]()
    if last:
        stop.check()  # a library may have swallowed the exception
    try:
        with _handled([n for n in STOPPING if callable(signal.getsignal(n))], lambda number, _: came.append(number)):
            yield
            stop.too_late |= last
    finally:
        for number in came[:1]:
            signal.raise_signal(number)
