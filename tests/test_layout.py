"""The order of the packages, and the rule that a stage changes nothing that it was given."""

import ast

import numpy as np
import pytest

from gpu_epsi import Settings
from gpu_epsi.api.arrays import surveyed
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.pipeline import driver
from gpu_epsi.pipeline.calibration import calibrate, sounded
from gpu_epsi.pipeline.conditioning import condition
from gpu_epsi.wavefield.job import Job
from tests.support import ROOT, towed_mask

LAYERS = [
    "cli", "api", "pipeline", "runtime", "report", "files", "survey", "imaging", "assessment", "conditioning",
    "seafloor", "prediction", "subtraction", "surfaces", "infill", "wavefield", "operators", "solvers", "backends",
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
    data = small.cubes()[0][:36, :36] * known[..., None]
    data = data + np.float32(0.1 * data.std()) * rng.standard_normal(data.shape, np.float32) * known[..., None]
    settings, backend = Settings(iterations=9, **chosen), host_backend()
    cube = surveyed(data, 0.004, 15, known)
    cube.traces.flags.writeable = False
    calibration = calibrate(cube.line, sounded(cube.line, settings, backend), Job(settings, backend))
    recorded, scene = condition(cube.line, calibration, settings, backend)
    recorded.gathers.traces.flags.writeable = recorded.wanted.traces.flags.writeable = False
    filled = driver.first_fill(recorded, scene, calibration.wavelet, Job(settings, backend))
    before = next(filled.surface.parts()).square().cube

    def multiples(job):
        state = driver.updated(filled, job.method.updates, job)
        return driver.subtract(recorded, driver.predictions(state, job), scene, job).multiples

    first, second = (multiples(Job(settings, backend)) for _ in range(2))
    assert np.array_equal(next(filled.surface.parts()).square().cube, before) and first.any()
    assert np.array_equal(first, second)
