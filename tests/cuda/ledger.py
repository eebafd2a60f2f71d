"""What the stand-in did in a card's place, so that the rest of a run's time can be counted as the host's."""

import functools
import threading
import time
from collections import Counter

calls = Counter()  # by (bytes touched, flops)
seconds, timings = Counter(), Counter()
_inside = threading.local()


def on_device(function):
    """Nested calls count once."""

    @functools.wraps(function)
    def timed(*arguments, **keywords):
        if getattr(_inside, "active", False):
            return function(*arguments, **keywords)
        _inside.active, _inside.bytes, _inside.flops, started = True, 0, 0, time.thread_time()
        try:
            return function(*arguments, **keywords)
        finally:
            _inside.active = False
            if _inside.bytes:
                calls[_inside.bytes, _inside.flops] += 1
            timings["device"] += 1
            seconds["device"] += time.thread_time() - started

    return timed


def charge(size=0, flops=0):
    """To the call in progress."""
    if getattr(_inside, "active", False):
        _inside.bytes += size
        _inside.flops += flops


def device_seconds():
    """With this stopwatch's own cost, which a run beside a card would not have."""
    spent, count, nothing = seconds["device"], timings["device"], on_device(lambda: None)
    started = time.thread_time()
    for _ in range(count):
        nothing()
    return spent + time.thread_time() - started - (seconds["device"] - spent)
