"""The Python interface: what it promises, and what it refuses."""

import ast
import dataclasses
import inspect
import json

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import EpsiError, Settings
from gpu_epsi.cli.main import build_parser
from tests.support import ROOT, relative_error, towed_mask

LAYERS = ["cli", "workflow", "report", "files", "survey", "imaging", "methods", "operators", "solvers", "backends"]


@pytest.fixture
def data(small):
    return small.cubes()[0][:20, :20]


def estimate(data, **choices):
    return gpu_epsi.estimate_primaries(data, 0.004, 15.0, settings=Settings(**choices))


@pytest.mark.parametrize("factor", [1e-6, 1e6, -1e-25])
def test_results_do_not_depend_on_units(data, factor):
    plain, scaled = estimate(data), estimate(data * np.float32(factor))
    assert relative_error(scaled.multiples.astype(float) / factor, plain.multiples) < 1e-3
    assert relative_error(scaled.wavelet.astype(float) / factor, plain.wavelet) < 1e-3


def test_inputs_and_earlier_results_are_never_modified(data, capsys):
    data.flags.writeable, stages = False, []
    first = gpu_epsi.estimate_primaries(
        data, np.array(0.004), np.float32(15), progress=lambda *state: stages.append(state)
    )
    kept = first.primaries.copy()
    estimate(2 * data, accelerate="none", iterations=3)
    assert np.array_equal(first.primaries, kept) and first.primaries.dtype == np.float32
    assert relative_error(first.primaries + first.multiples, data) < 1e-6
    assert stages[-1][0] == 1 and capsys.readouterr() == ("", "")
    assert len(first.plot().axes) == 6


def test_any_layout_and_type_of_array_will_do(data):
    expected = estimate(data).primaries
    assert np.array_equal(estimate(np.asfortranarray(data).astype(">f4")).primaries, expected)
    assert estimate(data.astype(float)).primaries.dtype == float
    assert relative_error(estimate(np.round(30000 * data).astype(np.int16)).primaries / 30000, expected) < 1e-2


def test_unrecorded_traces_are_ignored(data):
    mask = towed_mask(20, 2, 15)
    zeros, junk = (
        gpu_epsi.estimate_primaries(np.where(mask[..., None], data, fill), 0.004, 15, recorded=mask)
        for fill in (0, np.nan)
    )
    assert np.array_equal(zeros.primaries, junk.primaries) and not junk.primaries[~mask].any()


@pytest.mark.parametrize("budget", [1, 2, 7, 23])
@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"accelerate": "none"},
        {"accelerate": "multigrid"},
        {"gaps": "gauss-newton"},
        {"method": "hybrid"},
        {"method": "epsi"},
    ],
    ids=str,
)
def test_the_budget_is_never_overshot(small, budget, choices):
    result = estimate(
        small.cubes()[0][:, :, :130] * towed_mask(40, 2, 39)[..., None], iterations=budget, sigma=0, **choices
    )
    assert 0 < result.history[-1].gradient_steps <= budget and np.isfinite(result.primaries).all()


def test_sigma_stops_the_solve(data):
    history = estimate(data, accelerate="none", sigma=0.3).history
    assert history[-1].residual <= 0.31 < history[-2].residual


def test_overrides_take_effect(data):
    result = estimate(
        data,
        band=(8, 30),
        padding=2,
        mute=0.2,
        wavelet_window=(-0.04, 0.08),
        polish=False,
        accelerate="none",
        iterations=10,
    )
    power = (np.abs(np.fft.rfft(result.multiples * np.hanning(200))) ** 2).sum(axis=(0, 1))
    assert power[np.fft.rfftfreq(200, 0.004) > 35].sum() < 1e-3 * power.sum()
    assert len(result.wavelet) == 31 and not result.impulse_response[..., :50].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.zeros((8, 8, 64))}, "all zero"),
        ({"data": np.full((8, 8, 64), np.nan)}, "NaN"),
        ({"data": np.ones((8, 64))}, "three axes"),
        ({"data": np.ones((64, 8, 9))}, "as many shots"),
        ({"data": np.ones((8, 8, 4))}, "too short"),
        ({"data": np.ones((8, 8, 64), complex)}, "real numbers"),
        ({"data": [[1], [1, 2]]}, "regular array"),
        ({"dt": None}, "dt must"),
        ({"dt": 4}, "seconds"),
        ({"dx": -1}, "dx must"),
        ({"recorded": np.ones((3, 3), bool)}, "recorded must"),
        ({"settings": {"method": "srme"}}, "Settings"),
        ({"settings": Settings(mute=9)}, "mute"),
        ({"settings": Settings(band=(200, 300))}, "band"),
        ({"settings": Settings(max_memory=1000)}, "--max-memory allows"),
    ],
)
def test_bad_input_is_named(data, change, message):
    with pytest.raises(EpsiError, match=message):
        gpu_epsi.estimate_primaries(**{"data": data, "dt": 0.004, "dx": 15, **change})


@pytest.mark.parametrize(
    "choices",
    [
        {"method": "magic"},
        {"iterations": 0},
        {"sigma": 1.5},
        {"device": "tpu"},
        {"band": (9, 3)},
        {"padding": 0.5},
        {"wavelet": [0, 0]},
        {"receiver_depth": float("nan")},
    ],
    ids=str,
)
def test_bad_settings_are_named(choices):
    with pytest.raises(EpsiError, match=next(iter(choices))):
        Settings(**choices)


def test_imports_point_down_and_only_back_ends_use_accelerators():
    for path in (ROOT / "gpu_epsi").glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for top, below, *_ in ([*name.split("."), ""] for name in names):
                assert layer == "backends" or top not in ("cupy", "cupyx", "numba"), path
                if top == "gpu_epsi" and layer in LAYERS and below in LAYERS:
                    assert LAYERS.index(below) >= LAYERS.index(layer), path


def public_surface():
    commands = next(action for action in build_parser()._actions if action.dest == "command").choices
    surface = {
        f"gpu-epsi {name}": sorted(
            f"{flag} {choice}".strip()
            for a in parser._actions
            for flag in a.option_strings
            for choice in a.choices or [""]
        )
        for name, parser in commands.items()
    }
    for name in ("estimate_primaries", "image", "linear_operator", "read", "subtract", "Settings"):
        surface[name] = [
            str(p.replace(annotation=p.empty)) for p in inspect.signature(getattr(gpu_epsi, name)).parameters.values()
        ]
    members = [field.name for field in dataclasses.fields(gpu_epsi.Result)] + dir(gpu_epsi.Result)
    return surface | {"names": gpu_epsi.__all__, "Result": sorted({name for name in members if name[0] != "_"})}


def test_released_names_and_flags_remain():
    now = public_surface()
    for name, released in json.loads((ROOT / "tests/released/1.0/surface.json").read_text()).items():
        assert [entry for entry in now[name] if entry in released] == released, name
