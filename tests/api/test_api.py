"""The Python interface: what it promises, and what it refuses."""

import dataclasses
import doctest
import gc
import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import EpsiError, Settings
from gpu_epsi.backends.cpu.vectors import CpuStepper
from gpu_epsi.cli.main import build_parser
from gpu_epsi.prediction import srme
from gpu_epsi.prediction.epsi import greedy
from gpu_epsi.synthetic.sail import SailPreset, model_sail
from tests.segy import encode
from tests.support import RELEASES, ROOT, relative_error, slow, streamer, towed_mask, write_streamer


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
    reported = len(stages)
    assert len(first.plot().axes) == 6 and first.impulse_response.any() and len(stages) == reported


@pytest.mark.parametrize("choices", [{}, {"iterations": 12}], ids=str)
def test_a_response_that_is_asked_for_later_belongs_to_the_wavelet_that_was_given(small, choices):
    mask = towed_mask(20, 2, 15)
    data = small.cubes()[0][:20, :20] * mask[..., None]
    result = estimate(data, **choices)
    shot, silent = (gpu_epsi.linear_operator(data, 0.004, own, result.wavelet_start) for own in (result.wavelet, None))
    modelled = ((shot - silent) @ result.impulse_response.ravel()).reshape(data.shape)
    assert result.direct.any() and relative_error(modelled, result.direct) < 0.05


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
def test_the_budget_is_never_overshot(small, budget, choices, monkeypatch):
    """Steps are counted where they are taken, and not by the solver."""
    steps = []
    for owner, name in ((CpuStepper, "advance"), (greedy, "_keep_events"), (srme, "fit_filter")):
        step = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, step=step, **k: (steps.append(1), step(*a, **k))[1])
    result = estimate(
        small.cubes()[0][:, :, :130] * towed_mask(40, 2, 39)[..., None], iterations=budget, sigma=0, **choices
    )
    assert 0 < len(steps) <= result.history[-1].gradient_steps <= budget and np.isfinite(result.primaries).all()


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


def test_time_on_the_first_axis_is_named(small, platform):
    cube, towed = np.moveaxis(small.cubes()[0], 2, 0), np.tile(platform.data, (6, 1, 1)).T
    for call in (
        lambda: gpu_epsi.estimate_primaries(cube, 0.004, 15),
        lambda: gpu_epsi.estimate_primaries(cube[:40, :, :1].repeat(40, 2) + cube[40:80], 0.004, 15),
        lambda: gpu_epsi.estimate_primaries(towed, 0.004, 12.5, near_offset=125, shot_spacing=25),
        lambda: gpu_epsi.image(cube, np.full((40, 50), 1500), 0.004, 15, 5),
        lambda: gpu_epsi.linear_operator(cube, 0.004),
        lambda: gpu_epsi.subtract(cube[:, 0], cube[:, 0], 0.004),
    ):
        with pytest.raises(EpsiError, match="first axis seems to be time"):
            call()


def test_run_does_all_that_the_command_does(cli, small):
    commands = next(action for action in build_parser()._actions if action.dest == "command").choices
    offered = {*inspect.signature(gpu_epsi.run).parameters, *inspect.signature(Settings).parameters}
    assert {action.dest for action in commands["run"]._actions} - offered == {"help", "quiet"}
    write_streamer(small, "in", 8)
    assert cli("run", "in", "expected", "--method", "hybrid", "--multiples", "m1", "--wavelet-out", "w1")[0] == 0
    settings = Settings(method="hybrid")
    summary = gpu_epsi.run(Path("in"), "out", settings=settings, multiples="m2", wavelet_out=Path("w2"), summary="s")
    assert summary == json.loads(Path("s").read_text()) and summary["verdict"] and summary["reasons"]
    assert all(
        Path(a).read_bytes() == Path(b).read_bytes() for a, b in (("out", "expected"), ("m1", "m2"), ("w1", "w2"))
    )
    for arguments, options, message in (
        (("in", "in"), {}, "both an input"),
        ((np.ones(3), "x"), {}, "estimate_primaries"),
        (("in", "x"), {"dt": "4 ms"}, "dt must"),
        (("in", "x"), {"settings": {}}, "Settings"),
    ):
        with pytest.raises(EpsiError, match=message):
            gpu_epsi.run(*arguments, **options)


@pytest.mark.parametrize("form", [{}, {"code": 1}, {"su": True, "order": "<"}], ids=str)
def test_write_keeps_every_header_byte(tmp_path, rng, form):
    old, new = rng.integers(-999, 999, (2, 6, 40)).astype(float)
    source, target, headers = tmp_path / "in", tmp_path / "out", {"record": np.arange(6), "private": 77, **form}
    source.write_bytes(encode(old, **headers))
    traces = gpu_epsi.read(source)
    gpu_epsi.write(target, new.reshape(2, 3, 40), like=traces)
    assert target.read_bytes() == encode(new, **headers)
    for path, samples, message in (
        (target, new.T, "first axis seems to be time"),
        (target, new[1:], "6 traces of 40 samples"),
        (target, new * np.nan, "NaN"),
        (target, new * 1e40, "too large"),
        (source, new, "both an input"),
    ):
        with pytest.raises(EpsiError, match=message):
            gpu_epsi.write(path, samples, like=traces)
    source.write_bytes(encode(old[1:]))
    with pytest.raises(EpsiError, match="has changed"):
        gpu_epsi.write(target, new, like=traces)
    assert target.read_bytes() == encode(new, **headers)


@pytest.mark.parametrize(
    "name", [name for name in gpu_epsi.__all__ if name.islower() and name[0] != "_"] + ["Settings"]
)
def test_docstrings_name_every_parameter_and_their_examples_run(name, small, cli):
    call = getattr(gpu_epsi, name)
    text = inspect.getdoc(call)
    described = {word for line in text.splitlines() if " : " in line for word in line.split(" : ")[0].split(", ")}
    assert described == set(inspect.signature(call).parameters)
    assert name == "Settings" or ("Returns\n" in text and "References\n" in text)
    shot, receiver = np.indices((20, 20)).reshape(2, -1)
    Path("line.sgy").write_bytes(small.segy(shot, receiver, small.traces(shot, receiver)[0]))
    example = doctest.DocTestParser().get_doctest(text, {"gpu_epsi": gpu_epsi, "np": np}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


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
    for name in sorted(set(gpu_epsi.__all__) - {"EpsiError", "Result", "__version__"}):
        surface[name] = [
            str(p.replace(annotation=p.empty)) for p in inspect.signature(getattr(gpu_epsi, name)).parameters.values()
        ]
    members = [field.name for field in dataclasses.fields(gpu_epsi.Result)] + dir(gpu_epsi.Result)
    return surface | {"names": gpu_epsi.__all__, "Result": sorted({name for name in members if name[0] != "_"})}


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_and_flags_remain(release):
    now = public_surface()
    for name, released in json.loads((ROOT / "tests/released" / release / "surface.json").read_text()).items():
        assert [entry for entry in now[name] if entry in released] == released, name


@pytest.mark.parametrize(
    ("name", "device"),
    [("small", "cpu"), ("platform", "cpu"), slow("canyon", "cpu"), slow("sail", "cpu"), slow("small", "cuda")],
)
def test_a_run_gives_its_arrays_back_without_waiting_for_the_collector(name, device, request, tmp_path):
    if device == "cuda":
        request.getfixturevalue("fake_cupy")
    line = model_sail(SailPreset(20, 24, 350, water_depth=170)) if name == "sail" else request.getfixturevalue(name)
    towed = streamer(30, 4, 24)
    (tmp_path / "in").write_bytes(line.segy(*towed, line.traces(*towed)[0]) if name == "small" else line.segy())
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        gpu_epsi.run(tmp_path / "in", tmp_path / "out", settings=Settings(device=device))
        gc.collect()
        stranded = {type(item) for item in gc.garbage if type(item).__module__.startswith("gpu_epsi")}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not stranded
