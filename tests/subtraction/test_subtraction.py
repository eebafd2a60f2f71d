"""Adaptive and pattern-based subtraction, on the examples of Guitton (2005)."""

import numpy as np
import pytest
import scipy.special

import gpu_epsi
from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.solvers.smooth import lbfgs
from gpu_epsi.subtraction import pattern
from gpu_epsi.subtraction.matching import Term, lag_box
from gpu_epsi.subtraction.stationary import fitted_filters
from gpu_epsi.subtraction.varying import Stiffness, VaryingFilters
from gpu_epsi.synthetic.modelling import score
from tests.segy import encode
from tests.support import relative_error, ricker

CPU = CpuBackend(double=True)


def strong_primary():
    model = np.zeros(256)
    model[[60, 120, 190]] = 1
    return model + 2 * (np.arange(256) == 50), model


@pytest.mark.parametrize(("method", "expected"), [("l2", (4 / 3, 8 / 3, 8 / 3)), ("huber", (1.99, 3.9603, 2.01))])
def test_a_strong_primary_beside_weak_multiples(method, expected):
    out = gpu_epsi.subtract(*strong_primary(), 0.004, method, varying=False, filter_length=0.096)
    assert (out[50], out @ out, np.abs(out).sum()) == pytest.approx(expected, abs=1e-3)


def test_lbfgs_reaches_the_same_huber_minimum():
    data, model = strong_primary()
    matrix = np.stack([np.roll(model, lag) for lag in range(-12, 13)], axis=1)

    def objective(taps):
        residual = matrix @ taps - data
        return scipy.special.huber(0.02, residual).sum() / 0.02, matrix.T @ np.clip(residual / 0.02, -1, 1)

    assert lbfgs(CPU, objective, np.zeros(25), 200)[[12, 2]] == pytest.approx([1, 0.01], abs=1e-3)


def test_a_stiff_bank_is_the_single_filter(rng):
    data, model = rng.standard_normal((2, 2, 9, 70))
    terms, weight = [Term(model, lag_box(2, 1))], np.ones(data.shape)
    single = fitted_filters(CPU, data, terms, weight, 1e-9)

    def bank(width):
        filters = VaryingFilters(pattern.as_gathers(CPU, data), terms, 0 * data, 5, Stiffness(width, width, width))
        return filters.fit(1, weight, 0).bank((1, 3, 10))

    assert np.abs(bank(1e4) - single).max() < 1e-4 and np.abs(bank(2) - single).max() > 1e-2


def crossing_events():
    x, time = np.arange(32)[None, :, None], np.arange(128)
    return (
        ricker(0.004 * (time - 48 - x), 25),
        ricker(0.004 * (time - 80 + x), 25),
        0.5 * ricker(0.004 * (time - 83 + x), 20),
    )


def test_patterns_separate_crossing_events_from_a_wrong_model():
    primary, multiple, model = crossing_events()
    lags = pattern.causal_lags(2, 2, 0)
    valid = pattern.interior(model.shape, lags)
    error = pattern.ErrorFilter(CPU, model, valid, lags, None)(model) * valid
    assert len(lags) == 12 and (error**2).sum() < 1e-4 * (model**2).sum()

    def separated(mask):
        return pattern.separate(CPU, primary + multiple, model, 10, volume=False, varying=False, mask=mask)

    assert score(separated(np.ones(model.shape)), primary) > 30
    assert np.array_equal(separated(np.zeros(model.shape)), primary + multiple)


@pytest.mark.parametrize(
    ("method", "options", "gain"),
    [
        ("huber", {}, 12),
        ("huber", {"dimensions": 2}, 10),
        ("l2", {}, 6),
        ("l2", {"varying": False}, 6),
        ("pattern", {"dimensions": 2}, 3),
        ("pattern", {"dimensions": 3}, 3),
    ],
)
def test_defaults_remove_a_weak_late_model(small, method, options, gain):
    data, primaries = (cube[10:18] for cube in small.cubes())
    model = 0.5 * np.pad(data - primaries, ((0, 0), (0, 0), (2, 0)))[..., :-2]
    assert score(gpu_epsi.subtract(data, model, 0.004, method, **options), primaries) > score(data, primaries) + gain


def test_varying_filters_follow_a_drifting_model(small):
    data, primaries = (cube[10] for cube in small.cubes())
    model = (data - primaries) * np.linspace(0.5, 2, 40)[:, None]
    varying, stationary = (
        score(gpu_epsi.subtract(data, model, 0.004, varying=choice), primaries) for choice in (True, False)
    )
    assert varying > stationary + 3


def test_the_command_agrees_with_the_function(cli, small, tmp_path):
    shot, receiver = np.indices((3, 30)).reshape(2, -1)
    data, primaries = small.traces(shot, receiver)
    for name, samples in (("data", data), ("model", primaries - data)):
        (tmp_path / name).write_bytes(small.segy(shot, receiver, samples))
    assert cli("subtract", "data", "model", "out", "--method", "l2")[0] == 0
    expected = gpu_epsi.subtract(data.reshape(3, 30, -1), (primaries - data).reshape(3, 30, -1), 0.004, "l2")
    assert relative_error(gpu_epsi.read("out").samples, expected) < 1e-6
    (tmp_path / "model").write_bytes(small.segy(shot[::-1], receiver[::-1], data))
    assert "another order" in cli("subtract", "data", "model", "out")[2]
    (tmp_path / "model").write_bytes(small.segy(shot[1:], receiver[1:], data[1:]))
    assert "trace for trace" in cli("subtract", "data", "model", "out")[2]


def test_two_models_are_fitted_together(cli, tmp_path):
    x, time = np.arange(30)[:, None], 0.004 * np.arange(200)
    primaries, early, late = (
        ricker(time - start - dip * x, 25) for start, dip in ((0.2, 0.015), (0.3, 0.001), (0.6, 0))
    )
    data, models, mask = primaries + early + late, [np.roll(early, 2, axis=1), -5 * late], (time > 0.5) + 0.0 * x
    for options in ({}, {"method": "l2"}, {"varying": False}, {"method": "pattern"}):
        assert score(gpu_epsi.subtract(data, models, 0.004, **options), primaries) > 15, options
    assert np.array_equal(gpu_epsi.subtract(data, early.tolist(), 0.004), gpu_epsi.subtract(data, [early], 0.004))
    for name, samples in (("data", data), ("a", models[0]), ("b", models[1]), ("mask", mask)):
        (tmp_path / name).write_bytes(encode(samples, record=1, channel=x[:, 0]))
    assert cli("subtract", "data", "a", "out", "--model", "b", "--mask", "mask")[0] == 0
    found = gpu_epsi.read("out").samples
    assert np.array_equal(found[:, :125], data[:, :125].astype("f4")) and score(found, primaries + early) > 25
    assert relative_error(gpu_epsi.subtract(data, models, 0.004, mask=time > 0.5), found) < 1e-3
    assert "between 0" in cli("subtract", "data", "a", "out", "--mask", "b")[2]
    assert "no effect" in cli("subtract", "data", "a", "out", "--primaries", "b")[2]


@pytest.mark.parametrize("varying", [True, False])
def test_known_primaries_teach_the_pattern_method(varying):
    primary, multiple, model = crossing_events()
    blind, taught = (
        score(gpu_epsi.subtract(primary + multiple, model, 0.004, "pattern", varying=varying, primaries=known), primary)
        for known in (None, 7 * primary)
    )
    assert taught > blind + 2


def test_a_gain_that_changes_with_time_and_place_is_followed_and_primaries_are_kept(rng):
    trace, time = np.arange(200)[:, None], 0.004 * np.arange(400)
    waves = [ricker(time - start - 0.04 * np.sin(trace / 30 + start), 22) for start in (0.4, 0.7, 1.0, 1.3)]
    primary = 0.7 * ricker(time - 0.3 - 0.005 * trace, 22)
    model = sum(np.roll(wave, 1 + n % 2, axis=1) * (1.5 + np.sin(trace / 40 + 2 * n)) for n, wave in enumerate(waves))
    data = sum(waves) + primary + 0.01 * rng.standard_normal(model.shape)
    found, stiff = (gpu_epsi.subtract(data, model, 0.004, varying=varying) for varying in (True, False))
    assert score(data - found, sum(waves)) > score(data - stiff, sum(waves)) + 5
    assert np.vdot(found, primary) > 0.95 * np.vdot(primary, primary)


def test_degenerate_and_bad_input():
    data, model = strong_primary()
    assert np.array_equal(gpu_epsi.subtract(data, 0 * model, 0.004), data)
    for arguments, message in (
        ((data, model[1:], 0.004), "same shape"),
        ((data, model), "dt must"),
        ((data, model * np.nan, 0.004), "NaN"),
    ):
        with pytest.raises(gpu_epsi.EpsiError, match=message):
            gpu_epsi.subtract(*arguments)
