"""The order of the packages, and the rule that a stage changes nothing that it was given."""

import ast
import sys
import types
from dataclasses import replace

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings, choices
from gpu_epsi.conditioning.surface import as_reflections
from gpu_epsi.infill.stations import filled
from gpu_epsi.pipeline.predictors import station_route
from gpu_epsi.pipeline.stations import estimate
from gpu_epsi.prediction.logbook import Controls, Logbook
from gpu_epsi.prediction.water_layer import water_layer
from gpu_epsi.wavefield.line import Profile
from tests.support import ROOT, relative_error, towed_mask

LAYERS = [
    "cli", "api", "pipeline", "runtime", "report", "files", "survey", "imaging", "conditioning", "infill",
    "prediction", "subtraction", "wavefield", "operators", "solvers", "backends",
]  # fmt: skip
ASIDE = {"synthetic": "api"}  # a folder outside the order, and the lowest that may import it
SHARED = {
    "choices",
    "errors",
    "findings",
    "progress",
    "settings",
    "signals",
    "version",
}  # modules that every layer may import


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def faults(package):
    for path in sorted(package.rglob("*.py")):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        if layer not in (*LAYERS, *ASIDE, *SHARED, "__init__", "__main__"):
            yield f"{layer} has no place in the order"
            continue
        for top, target, *rest in ([*name, ""] for name in imported(path)):
            if top in ("cupy", "cupyx", "numba") and layer != "backends":
                yield f"{layer} imports {top}"
            if top != "gpu_epsi" or target in SHARED or layer.startswith("__"):
                continue
            if target == "backends" and rest[0] in ("cpu", "cuda") and layer != "backends":
                yield f"{layer} imports one back end"
            highest = len(LAYERS) if layer in SHARED else LAYERS.index(layer) if layer in LAYERS else 0
            if layer != target and LAYERS.index(ASIDE.get(target, target)) < highest:
                yield f"{layer} imports {target}"


def test_imports_point_down_and_only_back_ends_use_accelerators():
    assert not list(faults(ROOT / "gpu_epsi"))


@pytest.mark.parametrize(
    ("name", "code", "fault"),
    [
        ("extras/new.py", "", "extras has no place in the order"),
        ("solvers/new.py", "from gpu_epsi import survey", "solvers imports survey"),
        ("settings.py", "import gpu_epsi.backends.host", "settings imports backends"),
        ("infill/new.py", "import numba", "infill imports numba"),
        ("infill/new.py", "from gpu_epsi.backends.cpu import blas", "infill imports one back end"),
        ("infill/new.py", "from gpu_epsi.synthetic.raw import model_raw", "infill imports synthetic"),
    ],
)
def test_the_import_check_finds_faults(tmp_path, name, code, fault):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(code)
    assert list(faults(tmp_path)) == [fault]


def frozen(line):
    line.data.flags.writeable = line.known.flags.writeable = False
    return line


@pytest.mark.parametrize(
    "chosen",
    [
        {},
        {"accelerate": "multigrid"},
        {"method": "hybrid"},
        {"method": "epsi"},
        {"method": "srme"},
        *({"gaps": gaps} for gaps in ("relinearize", "reconstruct", "radon")),
    ],
    ids=str,
)
def test_stages_only_read_their_input_and_repeat_exactly(small, rng, chosen):
    known = towed_mask(36, 3, 35, 2) | towed_mask(36, 3, 35, 2).T
    data = small.cubes()[0][:36, :36, :130] * known[..., None]
    data = data + np.float32(0.1 * data.std()) * rng.standard_normal(data.shape, np.float32) * known[..., None]
    sparse = frozen(Profile(data, known, 0.004, 15))
    line, settings = frozen(filled(frozen(as_reflections(sparse, np.full(36, 0.2))))), Settings(**chosen)
    before = line.data.copy()
    first, second = (estimate(line, station_route(settings), Controls(settings, Logbook(9))) for _ in range(2))
    assert np.array_equal(line.data, before) and first.multiples.any()
    assert np.array_equal(first.multiples, second.multiples)


def test_a_new_prediction_is_one_module_and_one_line(platform, monkeypatch):
    module = types.ModuleType("gpu_epsi.prediction.first_bounce")
    module.models = lambda dense: water_layer(dense)[:1]
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(choices.METHODS, "first-bounce", choices.Method(None, ("first_bounce:models",)))
    monkeypatch.setitem(choices.CHOICES, "method", tuple(choices.METHODS))
    settings = Settings(method="first-bounce")
    one, every = (
        gpu_epsi.estimate_primaries(platform.data, 0.004, 12.5, near_offset=125, settings=chosen).multiples
        for chosen in (settings, replace(settings, method="water-layer"))
    )
    assert platform.attenuation(one) > 3 and relative_error(one, every) > 0.05
