"""The host's cores and memory, container limits included."""

import importlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil
from threadpoolctl import ThreadpoolController

CGROUP = Path("/sys/fs/cgroup")
HELD = ("anon", "shmem"), ("total_rss", "total_shmem")  # in each version of control groups; tmpfs is shared memory
LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")  # beyond the second, a process is all but stopped
_sharing = threading.local()


class _Tasks(NamedTuple):
    """Of a launcher, on this machine."""

    size: int = 1
    own: int = 0
    on_my_cores: int | None = None


_tasks = _Tasks()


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
        used = max(sum(int(counters.get(name, 0)) for name in names) for names in HELD)
        for limit in (word for name in LIMITS for word in _words(folder / name)):
            if limit.isdigit():
                free = min(free, int(limit) - used)
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap > 0:
            free = min(free, cap - process.memory_info().vms)
    return max(free, 0) // _tasks.size


def share_with(processes: int, own: int = 0, on_my_cores: int | None = None) -> None:
    """Take only a fair part of the cores and memory, because so many tasks run on the machine, and this is `own`."""
    global _tasks
    _tasks = _Tasks(processes, own, on_my_cores)


def task_on_machine() -> int:
    return _tasks.own


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _tasks_on_my_cores(usable: int) -> int:
    """Without MPI to ask: a task is pinned if it has only its share of its control group's cores."""
    if _tasks.on_my_cores:
        return _tasks.on_my_cores
    allowed = os.cpu_count() or 1
    for folder in _cgroup_folders("cpuset"):
        for listed in _words(folder / "cpuset.cpus.effective") + _words(folder / "cpuset.effective_cpus"):
            spans = [span.split("-") for span in listed.split(",")]
            allowed = min(allowed, sum(int(span[-1]) - int(span[0]) + 1 for span in spans))
    pinned = usable * _tasks.size <= allowed or os.environ.get("SLURM_CPUS_PER_TASK") == str(usable)
    return 1 if pinned else _tasks.size


def thread_count() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    usable = len(usable_cores())
    threads = usable // _tasks_on_my_cores(usable) if _tasks.size > 1 else usable
    for folder in _cgroup_folders("cpu"):
        quota = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0].isdigit():
            threads = min(threads, math.ceil(int(quota[0]) / int(quota[1])) // _tasks.size)
    return max(1, threads)


@cache
def _pool(process: int, tasks: _Tasks) -> tuple[ThreadPoolExecutor, int]:
    """Keyed by process, because a forked child inherits no threads."""
    threads = thread_count()
    return ThreadPoolExecutor(max(threads - 1, 1), "gpu-epsi"), threads


def idle_threads() -> int:
    return 1 if getattr(_sharing, "active", False) else _pool(os.getpid(), _tasks)[1]


def _share(work: Callable[[int, int], object], start: int, stop: int) -> None:
    outer, _sharing.active = getattr(_sharing, "active", False), True
    try:
        work(start, stop)
    finally:
        _sharing.active = outer


def _share_in_worker(work: Callable[[int, int], object], start: int, stop: int, limited: bool) -> None:
    """MKL and OpenMP keep a limit for each thread. Where it is the process's, the caller will restore it."""
    if limited and not getattr(_sharing, "limited", False):
        _controller().limit(limits=1, user_api="blas")
        _sharing.limited = True
    _share(work, start, stop)


def in_parallel(count: int, work: Callable[[int, int], object]) -> None:
    """Call `work(start, stop)` on even shares of `range(count)`, one per thread. Inside a share, calls run serially."""
    shares = min(idle_threads(), count)
    if shares <= 1:
        work(0, count)
        return
    edges = [count * share // shares for share in range(shares + 1)]
    pool = _pool(os.getpid(), _tasks)[0]
    limited = getattr(_sharing, "limited", False)
    others = [pool.submit(_share_in_worker, work, start, stop, limited) for start, stop in zip(edges[1:], edges[2:])]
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


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A context in which BLAS keeps to one thread, since its idle threads would spin against ours."""
    if getattr(_sharing, "limited", False):
        yield
        return
    with _controller().limit(limits=1, user_api="blas"):
        _sharing.limited = True
        try:
            yield
        finally:
            _sharing.limited = False
