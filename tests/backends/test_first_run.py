"""A run starts soon: its loops are compiled before or beside it, and it loads only what it needs."""

import os
import subprocess
import sys

import pytest

from gpu_epsi.backends import warmup
from tests.support import COMMAND


@pytest.mark.slow
def test_after_compiling_a_run_compiles_nothing(tmp_path, canyon):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    (tmp_path / "in").write_bytes(canyon.segy())
    subprocess.run([*COMMAND, "compile"], env=environment, check=True)
    compiled = set((tmp_path / "cache").rglob("*.nbc"))
    subprocess.run([*COMMAND, "run", tmp_path / "in", tmp_path / "out", "--device", "cpu"], env=environment, check=True)
    assert len(compiled) > 15 and set((tmp_path / "cache").rglob("*.nbc")) == compiled


def test_helpers_start_only_while_something_is_left_to_compile(monkeypatch):
    warmup.compile_loops()
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(warmup, "_helpers", [])
    warmup.compile_in_background()
    assert not warmup._helpers
    monkeypatch.setattr(warmup, "is_compiled", lambda: False)
    warmup.compile_in_background()
    assert [helper.wait() for helper in warmup._helpers] == [0, 0]


def test_the_command_called_from_python_leaves_the_process_as_it_was():
    code = """
import gc, numpy, gpu_epsi.cli.main as command
threshold = gc.get_threshold()
command.main(["devices"])
assert gc.get_threshold() == threshold and not gc.get_freeze_count()
assert type(numpy.testing) is type(numpy)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
