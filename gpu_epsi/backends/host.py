"""The host's cores and memory, container limits included."""

import importlib
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

CGROUP = Path("/sys/fs/cgroup")
_sharers = 1
_sharing = threading.local()


def _cgroup_folders(controller: str) -> list[Path]:
    """This process's control group and its ancestors, each of which may hold a limit."""
    folders = [CGROUP, CGROUP / controller]
    for line in _words(Path("/proc/self/cgroup")):
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if controllers == "" or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            folders += [CGROUP / controllers / part for part in (own, *own.parents)]
    return folders


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def free_bytes() -> int:
    free = int(psutil.virtual_memory().available)
    for folder in _cgroup_folders("memory"):
        stat = _words(folder / "memory.stat")
        counters = dict(zip(stat[::2], stat[1::2]))
        # The page cache counts as usage, but gives way when memory is needed.
        used = int(counters.get("anon", counters.get("total_rss", 0)))
        for limit in _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes"):
            if limit.isdigit():
                free = min(free, int(limit) - used)
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap > 0:
            free = min(free, cap - process.memory_info().vms)
    return max(free, 0) // _sharers


def share_with(processes: int) -> None:
    """Take only a fair part of the cores and memory, because this many ranks run on the machine."""
    global _sharers
    _sharers = processes


def thread_count() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    machine = os.cpu_count() or 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    for folder in _cgroup_folders("cpu"):
        quota = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0].isdigit():
            machine = min(machine, math.ceil(int(quota[0]) / int(quota[1])))
    # A launcher that pins its ranks has shared the cores already.
    return max(1, min(usable, machine // _sharers))


@cache
def _pool(process: int, sharers: int) -> tuple[ThreadPoolExecutor, int]:
    """Keyed by process, because a forked child inherits no threads."""
    threads = thread_count()
    return ThreadPoolExecutor(max(threads - 1, 1), "gpu-epsi"), threads


def idle_threads() -> int:
    return 1 if getattr(_sharing, "active", False) else _pool(os.getpid(), _sharers)[1]


def _share(work: Callable[[int, int], object], start: int, stop: int) -> None:
    outer, _sharing.active = getattr(_sharing, "active", False), True
    try:
        work(start, stop)
    finally:
        _sharing.active = outer


def in_parallel(count: int, work: Callable[[int, int], object]) -> None:
    """Call `work(start, stop)` on even shares of `range(count)`, one per thread. Inside a share, calls run serially."""
    shares = min(idle_threads(), count)
    if shares <= 1:
        work(0, count)
        return
    edges = [count * share // shares for share in range(shares + 1)]
    pool = _pool(os.getpid(), _sharers)[0]
    others = [pool.submit(_share, work, start, stop) for start, stop in zip(edges[1:], edges[2:])]
    try:
        _share(work, 0, edges[1])
    finally:
        wait(others)
    for other in others:
        other.result()


@cache
def _controller() -> ThreadpoolController:
    importlib.import_module("scipy.linalg.cython_lapack")  # only libraries that are loaded can be found
    return ThreadpoolController()


def single_threaded_blas() -> Any:
    """A context in which BLAS keeps to one thread, since its idle threads would spin against ours."""
    return _controller().limit(limits=1, user_api="blas")
