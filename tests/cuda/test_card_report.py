"""The report for a card's owner, on the stand-in and at small sizes."""

import ctypes
import json
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import pytest

from benchmarks import card, card_steps, card_tracers
from gpu_epsi.backends.cuda.backend import CudaBackend
from gpu_epsi.backends.selection import select_backend
from tests.cuda import standin
from tests.support import ROOT, needed, write_streamer

ABSENT = ("charset_normalizer", "curvelets", "hypothesis", "mpi4py", "obspy", "pylops", "pyproj", "segyio", "spgl1")


def test_every_step_runs_without_the_libraries_for_development(tmp_path, small):
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({ABSENT}))")
    write_streamer(small, tmp_path / "own.sgy", 8, far=12)
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("GPU_EPSI", "PYTEST"))}
    environment |= {"PYTHONPATH": str(tmp_path), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    flags = ["--small", "--stand-in", "--patience", "3", "--output", tmp_path / "report"]
    done = subprocess.run(
        [sys.executable, "-m", card.__name__, tmp_path / "own.sgy", *flags], cwd=ROOT, env=environment
    )
    report = json.loads((tmp_path / "report").read_text())
    assert {name: step["outcome"] for name, step in report["steps"].items()} == dict.fromkeys(card.STEPS, "passed")
    assert done.returncode == 0 and report["stand_in"]
    check, raw, files, lasso, tests, profile = (step["results"] for step in report["steps"].values())
    assert check["dense product"] < 1e-5 and tests["counts"]["passed"] == tests["counts"]["collected"] > 5
    for name, results in (("gather", raw), ("line", raw), (tmp_path / "own.sgy", files)):
        assert results[f"{name} on cpu"]["removed_fraction"] > 0.01 and 40 < results[f"{name}: agreement, dB"] < 200
    assert lasso["residual"] < 0.2 and lasso["over_floor"] == lasso["seconds"] / lasso["floor_seconds"] > 0
    cold, warm = profile["cold"], profile["warm"]
    assert cold["compilations"] > 50 and warm["compilations"] == 0 and len(warm["kernels"]) == 20
    assert all(warm["stages"]["prediction"][name] > 0 for name in ("launches", "waits", "plans", "device_seconds"))


def test_steps_that_fail_crash_or_hang_lose_no_other(tmp_path, monkeypatch):
    endings = {
        "check": "1 / 0",
        "raw": "os.abort()",
        "lasso": "results.write('[\"half'); results.flush(); time.sleep(60)",
        "profile": f"assert 'overran' in open({str(tmp_path / 'report')!r}).read()",
    }
    begin = (
        "import os, sys, time; results = open(sys.argv[1], 'a'); print('[\"begun\", 1]', file=results, flush=True); "
    )
    monkeypatch.setattr(card, "step_command", lambda name, path, _: [sys.executable, "-c", begin + endings[name], path])
    monkeypatch.setattr(card, "STEPS", {name: card.Step(30 if name == "profile" else 1, "") for name in endings})
    assert card.main(["--output", str(tmp_path / "report")]) == 1
    steps = json.loads((tmp_path / "report").read_text())["steps"]
    assert [step["outcome"] for step in steps.values()] == ["failed", "failed", "overran", "passed"]
    assert all(step["results"] == {"begun": 1} for step in steps.values())
    assert "ZeroDivisionError" in steps["check"]["output"]
    assert card.main(["profile", "--output", str(tmp_path / "other")]) == 0
    assert list(json.loads((tmp_path / "other").read_text())["steps"]) == ["profile"]


def test_the_help_lists_a_plan_of_under_eight_minutes(capsys):
    with pytest.raises(SystemExit):
        card.main(["--help"])
    listed = [line.split() for line in capsys.readouterr().out.partition("valuable first:\n")[2].splitlines()]
    assert [words[0] for words in listed] == list(card_steps.STEPS) and sum(int(words[1]) for words in listed) < 480


def test_a_card_that_is_wrong_and_a_file_that_is_bad_are_both_reported(fake_cupy, small, tmp_path, monkeypatch):
    select_backend("cuda")
    monkeypatch.setattr(standin.machine, "serial", True)
    monkeypatch.setattr(CudaBackend, "result", lambda self, array: 0.9 * self.download(array))
    bad, good = tmp_path / "bad.sgy", tmp_path / "good.sgy"
    bad.write_text("no seismic")
    write_streamer(small, good, 8, far=12)
    results = {}
    with pytest.raises(ExceptionGroup):
        results.update(card_steps.files(Namespace(files=[bad, good], folder=tmp_path)))
    assert "EpsiError" in results[f"{bad}: error"] and results[f"{good}: agreement, dB"] == pytest.approx(20, abs=0.1)


def test_cupti_s_records_are_read_as_its_headers_lay_them_out(tmp_path):
    needed("cuda.pathfinder")
    real = card_tracers.load_cupti()
    headers = Path(real._name).parents[1] / "include"
    source = Path(__file__).with_name("cupti.cpp")
    subprocess.run(["g++", "-shared", "-fPIC", f"-I{headers}", source, "-o", tmp_path / "cupti.so"], check=True)
    tracer = card_tracers.CuptiTracer(ctypes.CDLL(str(tmp_path / "cupti.so")))
    for _ in range(2):
        assert tracer.take() == ([("of CUDA 13", 0.25), ("of CUDA 12", 2e-6)], 2)
    tracer.close()
    assert tracer.take() == ([], 0)
