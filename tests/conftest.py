"""Modelled lines, and the back ends that tests run on."""

import os
import pickle
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.backends.selection import gpu_count, select_backend
from gpu_epsi.cli.main import main
from gpu_epsi.pipeline import memory
from gpu_epsi.synthetic.modelling import model_line
from gpu_epsi.synthetic.presets import PRESETS
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from gpu_epsi.synthetic.relief import ReliefPreset, model_relief
from tests.cuda import standin
from tests.spoiling import CHANNELS, SHOTS, solve
from tests.support import streamer

os.environ["CUPY_PYLOPS"] = "0"  # or PyLops loads CUDA libraries that the tests do not install

REFERENCE = Path(os.environ.get("GPU_EPSI_REFERENCE", Path(__file__).parents[2] / "shared"))
ROLLING = tuple(layer._replace(relief=1.5, phase=0.3 * i) for i, layer in enumerate(PRESETS["layers"].layers[:2]))
SMALL = replace(PRESETS["layers"], layers=ROLLING, depth=470, period=12, stations=40, samples=200)


def _once(factory, name, make):
    """Model a line once for all the workers of a run."""
    base = factory.getbasetemp()
    path = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / f"{name}.pickle"
    if not path.exists():
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pickle.dumps(make()))
        partial.replace(path)
    return pickle.loads(path.read_bytes())


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A periodic earth of 40 stations, which also gives streamer lines of any length."""
    return _once(tmp_path_factory, "small", lambda: model_line(SMALL))


@pytest.fixture(scope="session")
def shelf(tmp_path_factory):
    return _once(tmp_path_factory, "shelf", lambda: model_line("shelf"))


@pytest.fixture(scope="session")
def short_streamer(shelf):
    """The line that `tests.spoiling` spoils, and its result while it is clean."""
    data, primaries = (part.reshape(SHOTS, CHANNELS, -1) for part in shelf.traces(*streamer(SHOTS, 8, 7 + CHANNELS)))
    return SimpleNamespace(data=data, primaries=primaries, solved=solve(data))


@pytest.fixture(scope="session")
def layers(tmp_path_factory):
    return _once(tmp_path_factory, "layers", lambda: model_line("layers"))


@pytest.fixture(scope="session")
def raw_layers(tmp_path_factory):
    return _once(tmp_path_factory, "raw", lambda: model_line("layers", raw=True))


@cache
def raw_gather(name, seed=0):
    return model_raw(replace(RAW_PRESETS[name], seed=seed)).recorded(seed=seed)


@pytest.fixture
def platform():
    """One raw gather in 85 m of water."""
    return raw_gather("platform")


@pytest.fixture
def run_raw(tmp_path):
    def removed(line, samples=None, depths=True, headers=(), **choices):
        """What was subtracted, and the summary."""
        (tmp_path / "in").write_bytes(line.segy(samples, depths, **dict(headers)))
        summary = gpu_epsi.run(tmp_path / "in", tmp_path / "out", settings=Settings(**choices))
        before, after = (gpu_epsi.read(tmp_path / name).samples.reshape(line.data.shape) for name in ("in", "out"))
        return before - after, summary

    return removed


@pytest.fixture(scope="session")
def quiet_canyon(tmp_path_factory):
    """A raw line over relief."""
    return _once(tmp_path_factory, "canyon", lambda: model_relief("canyon"))


@pytest.fixture(scope="session")
def canyon(quiet_canyon):
    return quiet_canyon.recorded()


@pytest.fixture(scope="session")
def deepening(tmp_path_factory):
    """A raw line that is long enough for several windows."""
    preset = ReliefPreset((60, 110, 260), shots=200, channels=32, samples=280, near=6, seed=4)
    return _once(tmp_path_factory, "deepening", lambda: model_relief(preset).recorded())


@pytest.fixture
def short_windows(monkeypatch):
    """Margins so narrow that a short line has several windows. Returns the command that does the same."""
    monkeypatch.setattr(memory, "LEAST_MARGIN", 3.0)
    code = "import gpu_epsi.pipeline.memory as memory; memory.LEAST_MARGIN = 3.0; import runpy; "
    return [sys.executable, "-c", code + "runpy.run_module('gpu_epsi', run_name='__main__')"]


@pytest.fixture
def no_audit(monkeypatch):
    """It runs the route again, for a `primaries_kept` that these tests do not read. That is then None."""
    monkeypatch.setattr("gpu_epsi.pipeline.assessor.assess", lambda *_: [])


@pytest.fixture
def fake_cupy(monkeypatch):
    standin.install(monkeypatch)
    return standin.cupy


@pytest.fixture(params=["cpu", "stand-in", "stand-in, threads reversed", pytest.param("cuda", marks=pytest.mark.gpu)])
def backend(request, monkeypatch):
    if request.param.startswith("stand-in"):
        standin.install(monkeypatch)
        monkeypatch.setattr(standin.machine, "reverse", request.param.endswith("reversed"))
    elif request.param == "cuda" and not gpu_count()[0]:
        pytest.skip("no CUDA device")
    return select_backend("cpu" if request.param == "cpu" else "cuda")[0]


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def reference():
    if not (REFERENCE / "data").is_dir():
        pytest.skip("the optional reference data are absent")
    return REFERENCE / "data"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in a fresh folder. Returns its status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run
