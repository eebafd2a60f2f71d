"""The benchmarks' own command."""

import json
import logging
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import __main__ as command


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["benchmarks", *map(str, arguments), "--device", "cpu", "--output", "results"])
    command.main()


def rows(suite):
    return json.loads(Path(f"results/{suite}.json").read_text())["rows"]


def test_one_suite_s_results_outlast_another_s(cli, monkeypatch):
    for suite in ("first", "second"):
        monkeypatch.setitem(command.SUITES, suite, lambda _, suite=suite: [(suite, {"score_db": len(suite)})])
        run(monkeypatch, suite)
    assert rows("first") == {"first": {"score_db": 5}} and "| second | 6 |" in Path("results/second.md").read_text()


@pytest.mark.slow
def test_the_published_experiments_on_our_own_line(cli, small, monkeypatch, caplog):
    caplog.set_level(logging.WARNING, "gpu_epsi")
    monkeypatch.setattr("benchmarks.lines.STANDARD", small.preset)
    monkeypatch.setattr("benchmarks.lines.modelled", lambda preset: small)
    run(monkeypatch, "published")
    found = rows("published")
    assert found["Robust EPSI"]["residual"] < 0.05 and found["the truth"]["wavelet_correlation"] > 0.9


@pytest.mark.slow
def test_the_published_experiments_on_a_user_s_file(cli, small, monkeypatch, caplog):
    caplog.set_level(logging.WARNING, "gpu_epsi")  # which restores the level that the suite sets
    shot, receiver = np.indices((32, 32)).reshape(2, -1)
    for name, traces in zip(("in", "true"), small.traces(shot, receiver)):
        Path(name).write_bytes(small.segy(shot, receiver, traces))
    run(monkeypatch, "published", "--line", "in", "--primaries", "true")
    found = rows("published")
    assert found["Robust EPSI"]["residual"] < 0.05 and found["the truth"]["direct_db"] > 15
    assert found["a gap of 100 m: three terms"]["filled_db"] > 5 and len(list(Path("results").glob("*.png"))) == 6
