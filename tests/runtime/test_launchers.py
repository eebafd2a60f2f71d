"""A launcher's tasks share a line only if they have one job, and share the machine fairly."""

import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import gpu_epsi
from gpu_epsi.backends import host, warmup
from gpu_epsi.runtime import launcher
from tests.support import COMMAND, MPIEXEC, relative_error, write_streamer


def as_task(monkeypatch, rank, size=2):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", str(size))
    monkeypatch.setenv("SLURM_PROCID", str(rank))
    monkeypatch.setattr(host, "_tasks", host._tasks)  # so that it is put back


def test_independent_tasks_do_their_own_work_in_every_command(cli, small, monkeypatch):
    write_streamer(small, "in", 12, far=18)
    assert cli("run", "in", "expected")[0] == 0
    as_task(monkeypatch, 1)
    monkeypatch.setattr(launcher, "PATIENCE", 0.05)
    assert json.loads(cli("info", "in", "--json")[1])["geometry"]["shots"] == 12
    assert cli("run", "in", "out")[0] == cli("subtract", "in", "expected", "difference")[0] == 0
    assert relative_error(gpu_epsi.read("out").samples, gpu_epsi.read("expected").samples) < 1e-5
    assert sorted(map(str, Path().iterdir())) == ["difference", "expected", "in", "out"]


@pytest.mark.parametrize(("jobs", "shared"), [("aaa", True), ("aab", False), ("abc", False)])
def test_tasks_meet_only_if_all_have_one_job(tmp_path, monkeypatch, jobs, shared):
    own, found = threading.local(), []
    monkeypatch.setattr(launcher, "launched", lambda: launcher.Task(own.rank, 3))
    monkeypatch.setattr(launcher, "PATIENCE", 10 if shared else 0.2)

    def task(rank):
        own.rank = rank
        found.append(launcher.all_have(jobs[rank], str(tmp_path / "out")))

    threads = [threading.Thread(target=task, args=(rank,)) for rank in range(3)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert found == [shared] * 3


@pytest.mark.skipif(MPIEXEC is None, reason="no mpiexec")
@pytest.mark.parametrize("second", ["run b b.out", "info b"])
def test_tasks_of_one_mpiexec_with_a_line_each(cli, small, second):
    write_streamer(small, "a", 12, far=18)
    write_streamer(small, "b", 14, far=18)
    tasks = ["-n", "1", *COMMAND, "run", "a", "a.out", ":", "-n", "1", *COMMAND, *second.split()]
    done = subprocess.run([MPIEXEC, *tasks], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and ("14" in done.stdout or second.startswith("run")), done.stderr
    for name in "ab" if second.startswith("run") else "a":
        assert cli("run", name, "alone")[0] == 0
        assert relative_error(gpu_epsi.read(name + ".out").samples, gpu_epsi.read("alone").samples) < 1e-4


@pytest.mark.parametrize(("affinity", "cpuset", "threads"), [(32, "0-31", 8), (8, "0-31", 8), (32, "0-127", 32)])
def test_four_tasks_share_the_job_s_cores(tmp_path, monkeypatch, affinity, cpuset, threads):
    (tmp_path / "cpuset.cpus.effective").write_text(cpuset)
    monkeypatch.setattr(host, "CGROUP", tmp_path)
    monkeypatch.setattr(host, "_tasks", host._Tasks(4))
    monkeypatch.setattr(host, "usable_cores", lambda: set(range(affinity)))
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert host.thread_count() == threads


def test_shared_memory_is_held_and_the_throttle_is_a_limit(tmp_path, monkeypatch):
    files = {"memory.max": "900000000", "memory.high": "500000000", "memory.stat": "anon 100000000\nshmem 300000000"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(host, "CGROUP", tmp_path)
    assert host.free_bytes() == 100_000_000


def test_every_worker_limits_its_own_blas(monkeypatch):
    limited, working, barrier = set(), set(), threading.Barrier(2, timeout=30)

    class PerThread:
        def limit(self, **_):
            limited.add(threading.get_ident())
            return memoryview(b"")  # any context

    monkeypatch.setattr(host, "_controller", PerThread)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(host, "_tasks", host._Tasks(own=99))  # a pool of its own
    with host.single_threaded_blas():
        host.in_parallel(2, lambda *_: (working.add(threading.get_ident()), barrier.wait()))
    assert len(working) == 2 and limited == working


def test_helpers_that_compile_run_no_code_from_the_working_folder(cli, monkeypatch):
    for name in ("random", "numpy", "gpu_epsi"):
        Path(f"{name}.py").write_text("open('executed', 'w')")
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    monkeypatch.setattr(warmup, "is_compiled", lambda: False)
    monkeypatch.setattr(warmup, "_helpers", [])
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    warmup.compile_in_background()
    assert [helper.wait(300) for helper in warmup._helpers] == [0] and not Path("executed").exists()
