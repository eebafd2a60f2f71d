"""End-to-end quality on finite-difference lines, whose primaries did not come from our operator."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.api.arrays import surveyed
from gpu_epsi.findings import Kind
from gpu_epsi.pipeline.calibration import sounded
from gpu_epsi.pipeline.outcome import SPREADING
from gpu_epsi.synthetic.modelling import model_line, score
from gpu_epsi.synthetic.presets import PRESETS
from tests.conftest import SMALL
from tests.scenes import CPU
from tests.support import relative_error, streamer, towed_mask


def solved(line, recorded=None, noise=0.0, **choices):
    """The score on the recorded traces, and the result."""
    data, primaries = line.cubes()
    mask = np.ones(data.shape[:2], bool) if recorded is None else recorded
    hiss = (noise * data[mask].std() * np.random.default_rng(1).standard_normal(data.shape)).astype(np.float32)
    result = gpu_epsi.estimate_primaries(
        data + hiss, line.preset.dt, line.preset.dx, recorded=recorded, settings=Settings(**choices)
    )
    return score((data - result.multiples)[mask], primaries[mask]), result


def wavelet_correlation(result, preset):
    true = preset.wavelet(result.wavelet_start + preset.dt * np.arange(len(result.wavelet)))
    return true @ result.wavelet / np.linalg.norm(true) / np.linalg.norm(result.wavelet)


@pytest.mark.parametrize(
    ("choices", "floor"),
    [
        ({}, 20),
        ({"accelerate": "none"}, 20),
        ({"accelerate": "multigrid"}, 20),
        ({"method": "srme"}, 19),
        ({"method": "hybrid"}, 19),
        ({"method": "epsi"}, 18),
    ],
    ids=str,
)
@pytest.mark.usefixtures("no_audit")
def test_methods_on_a_shallow_line_with_an_air_gun(shelf, choices, floor):
    found, result = solved(shelf, **choices)
    assert score(*shelf.cubes()) < 10 and found > floor
    assert wavelet_correlation(result, shelf.preset) > (0.9 if choices else 0.96)


@pytest.mark.parametrize(("mask", "lead"), [(None, 2.5), (towed_mask(64, 7, 48), 1.5)], ids=["complete", "towed"])
def test_the_default_leads_srme_in_shallow_water_on_the_same_filled_data(shelf, mask, lead):
    (default, result), (srme, _) = solved(shelf, mask), solved(shelf, mask, method="srme")
    assert default > srme + lead and result.decisions[0] == SPREADING[False] and result.verdict != "poor"


@pytest.mark.parametrize(("step", "noise"), [(1, 0), (2, 0), (4, 0), (1, 0.18)])
@pytest.mark.usefixtures("no_audit")
def test_streamer_lines_beat_srme_after_plain_interpolation(shelf, step, noise):
    mask = towed_mask(64, 7, 48, step)
    found = solved(shelf, mask, noise)[0]
    assert found > 17 and found > solved(shelf, mask, noise, method="srme", gaps="nmo")[0] + 1


@pytest.mark.usefixtures("no_audit")
def test_aliased_multiples_do_not_make_the_wavelet_ring():
    line = model_line(replace(SMALL, frequency=30, stations=48))
    for mask in (None, towed_mask(48, 7, 47)):
        assert wavelet_correlation(solved(line, mask)[1], line.preset) > 0.85


@pytest.mark.parametrize("gaps", ["relinearize", "gauss-newton", "reconstruct", "nmo", "radon"])
@pytest.mark.usefixtures("no_audit")
def test_gap_solvers_reconstruct_the_near_offsets(small, gaps):
    mask = towed_mask(40, 5, 30)
    found, result = solved(small, mask, gaps=gaps, iterations=60)
    data, primaries = small.cubes()
    assert found > score(data[mask], primaries[mask]) + 5
    shot, offset = np.meshgrid(np.arange(5, 40), np.arange(5), indexing="ij")
    assert relative_error(result.reconstructed, data[shot, shot - offset]) < 0.3


@pytest.mark.usefixtures("no_audit")
def test_scattering_terms_do_as_well_as_the_default(shelf):
    mask = towed_mask(64, 7, 48)
    assert solved(shelf, mask, gaps="relinearize")[0] > solved(shelf, mask)[0] - 0.2


@pytest.mark.usefixtures("no_audit")
def test_the_hybrid_rebuilds_the_near_offsets(shelf, monkeypatch):
    mask, shot = towed_mask(64, 14, 63), np.arange(14, 64)[:, None]
    true = shelf.cubes()[0][shot, shot - np.arange(14)]
    rebuilt, plain = (solved(shelf, mask, method="hybrid", gaps=gaps)[1].reconstructed for gaps in ("auto", "nmo"))
    monkeypatch.setattr("gpu_epsi.prediction.hybrid.GAP_SHARE", 0)
    assert score(rebuilt, true) > max(
        score(plain, true) + 3, score(solved(shelf, mask, method="hybrid")[1].reconstructed, true)
    )


@pytest.mark.usefixtures("no_audit")
def test_the_hybrid_does_not_spoil_a_gap_that_moveout_fills_well(shelf):
    mask, shot = towed_mask(64, 5, 48), np.arange(5, 64)[:, None]
    true = shelf.cubes()[0][shot, shot - np.arange(5)]
    own, default = (solved(shelf, mask, method=method)[1].reconstructed for method in ("hybrid", "robust"))
    assert score(own, true) > score(default, true) - 1


@pytest.mark.usefixtures("no_audit")
def test_dead_traces_cost_little_and_stay_dead(shelf, rng):
    data, primaries = shelf.cubes()
    mask = towed_mask(64, 7, 48)
    live = mask & (rng.random(mask.shape) > 0.05)
    faint = data * np.where(live, 1, 1e-4 * mask)[..., None].astype(np.float32)
    result = gpu_epsi.estimate_primaries(faint, 0.004, 12.5, settings=Settings(editing=False))
    whole = score(solved(shelf, mask)[1].primaries[live], primaries[live])
    assert score(result.primaries[live], primaries[live]) > whole - 0.5
    assert np.mean(result.multiples[mask & ~live].any(axis=1)) < 0.05


@pytest.mark.usefixtures("no_audit")
def test_a_near_offset_between_stations(small):
    """Every second receiver of a line gives a near offset of one and a half stations."""
    shot, receiver = (index.reshape(50, -1)[:, ::2] for index in streamer(50, 3, 39, 2))
    data, primaries = small.traces(shot, receiver)
    result = gpu_epsi.estimate_primaries(data, 0.004, 30, near_offset=45, shot_spacing=30)
    assert score(result.primaries, primaries) > score(data, primaries) + 8


@pytest.mark.parametrize(
    "choices",
    [{}, {"accelerate": "none"}, {"accelerate": "multigrid"}, {"gaps": "relinearize"}, {"method": "srme"}],
    ids=str,
)
@pytest.mark.usefixtures("no_audit")
def test_one_gather_is_solved_as_a_flat_earth(layers, choices):
    data, primaries = (cube[:1, 4:] for cube in layers.cubes())
    result = gpu_epsi.estimate_primaries(data, 0.004, 15, near_offset=60, settings=Settings(**choices))
    assert score(result.primaries, primaries) > (14 if "method" in choices else 18)


@pytest.mark.parametrize("shots", [1, 48])
@pytest.mark.usefixtures("no_audit")
def test_field_data_with_a_ghost_and_a_direct_wave(raw_layers, shots):
    shot, receiver = (index.reshape(shots, -1) for index in streamer(shots, 6, 50))
    data, primaries = raw_layers.traces(shot, receiver)
    data, primaries = (cube / np.sqrt(np.arange(1, 301)) for cube in (data, primaries))  # as from a point source
    geometry = {"near_offset": 90, "shot_spacing": 15}
    result = gpu_epsi.estimate_primaries(data, 0.004, 15, settings=Settings(field=True, receiver_depth=15), **geometry)
    assert score(result.multiples, data - primaries) > 9
    assert gpu_epsi.estimate_primaries(data, 0.004, 15, **geometry).decisions[0] == SPREADING[True]


def test_the_varying_filters_spare_primaries_that_cross_multiples(layers):
    data, primaries = (cube[:1, 4:] for cube in layers.cubes())
    spread = np.sqrt(np.arange(1, 301))
    result = gpu_epsi.estimate_primaries(data / spread, 0.004, 15, near_offset=60, settings=Settings(field=True))
    crossing = (np.abs(primaries) > 0.02 * primaries.max()) & (np.abs(data - primaries) > 0.02 * primaries.max())
    kept = (result.primaries * spread)[crossing] @ primaries[crossing] / (primaries[crossing] ** 2).sum()
    assert crossing.sum() > 100 and kept > 0.9


@pytest.mark.parametrize("choices", [{}, {"method": "srme"}, {"field": True}], ids=str)
def test_data_without_multiples_come_back_unchanged(shelf, choices):
    primaries = shelf.cubes()[1]
    result = gpu_epsi.estimate_primaries(primaries, 0.004, 12.5, settings=Settings(**choices))
    assert Kind.NO_MULTIPLES.value in result.findings and np.array_equal(result.primaries, primaries)


@pytest.mark.usefixtures("no_audit")
def test_a_known_wavelet_keeps_its_shape(small):
    wavelet = small.preset.wavelet(0.004 * np.arange(-15, 16))
    found, result = solved(small, wavelet=wavelet, wavelet_start=-0.06)
    assert found > solved(small)[0] - 1
    assert relative_error(
        result.wavelet / result.wavelet.max(), wavelet
    ) < 1e-6 and result.wavelet_start == pytest.approx(-0.06)


@pytest.mark.parametrize("accelerate", ["pilot", "multigrid", "none"])
@pytest.mark.usefixtures("no_audit")
def test_the_impulse_response_is_sparse_and_explains_the_primaries(small, accelerate):
    result = solved(small, accelerate=accelerate)[1]
    assert np.count_nonzero(result.impulse_response) < 0.5 * result.impulse_response.size
    assert score(result.direct, small.cubes()[1]) > 14
    with_wavelet, without = (
        gpu_epsi.linear_operator(small.cubes()[0], 0.004, w, result.wavelet_start) for w in (result.wavelet, None)
    )
    assert relative_error((with_wavelet - without) @ result.impulse_response.ravel(), result.direct) < 0.02


@pytest.mark.usefixtures("no_audit")
def test_curvelets_reject_noise_in_the_direct_primaries(small):
    plain, framed = (
        solved(small, noise=0.3, accelerate="none", transform=name, iterations=60)[1] for name in ("none", "curvelet")
    )
    assert score(framed.direct, small.cubes()[1]) > score(plain.direct, small.cubes()[1]) + 1


@pytest.mark.usefixtures("no_audit")
def test_curvelets_leave_the_wavelet_s_shape_to_the_pilot(shelf):
    data = shelf.cubes()[0][:20, :20]
    held = gpu_epsi.estimate_primaries(data, 0.004, 12.5, settings=Settings(transform="curvelet"))
    assert held.history[0].stage == "pilot" and wavelet_correlation(held, shelf.preset) > 0.95


@pytest.mark.slow
@pytest.mark.usefixtures("no_audit")
def test_curvelets_keep_the_wavelet_in_shallow_water(shelf):
    data, primaries = (cube[:40, :40] for cube in shelf.cubes())
    held, free = (
        gpu_epsi.estimate_primaries(data, 0.004, 12.5, settings=Settings(transform="curvelet", accelerate=route))
        for route in ("auto", "none")
    )
    assert score(held.primaries, primaries) > score(free.primaries, primaries) + 0.2


def test_warnings_name_aliasing_a_full_window_and_a_stall(shelf):
    data = shelf.cubes()[0]
    assert not gpu_epsi.estimate_primaries(data, 0.004, 12.5).findings
    assert "aliased" in str(gpu_epsi.estimate_primaries(data[::3, ::3], 0.004, 37.5).findings)
    assert "fills its window" in str(solved(shelf, wavelet_window=(-0.01, 0.025))[1].findings)
    assert "stalled" in str(solved(shelf, mute=0.3, iterations=200)[1].findings)


@pytest.mark.usefixtures("no_audit")
def test_the_first_shots_of_a_folded_line_end_no_worse_than_they_began():
    layers = tuple(layer._replace(relief=15, phase=0.3 * i) for i, layer in enumerate(PRESETS["layers"].layers[:2]))
    line = model_line(replace(PRESETS["layers"], layers=layers, period=47, samples=200, depth=470), reach=44)
    shot, offset = np.meshgrid(47 + np.arange(56), 5 + np.arange(40), indexing="ij")
    data, primaries = line.traces(shot, shot - offset)
    found = gpu_epsi.estimate_primaries(data, 0.004, 15, near_offset=75, shot_spacing=15).primaries
    gains = [score(out, true) - score(recorded, true) for out, recorded, true in zip(found, data, primaries)]
    assert min(gains) > -0.7 and np.median(gains[30:]) > 8


@pytest.mark.parametrize("subtraction", ["l2", "pattern"])
@pytest.mark.usefixtures("no_audit")
def test_a_stricter_guard_takes_less_of_the_true_primaries(shelf, monkeypatch, subtraction):
    data, primaries = (cube[:32, :32] for cube in shelf.cubes())

    def taken():
        result = gpu_epsi.estimate_primaries(data, 0.004, 12.5, settings=Settings(subtraction=subtraction))
        assert result.multiples.any()
        return np.vdot(result.multiples - (data - primaries), primaries)

    usual = taken()
    monkeypatch.setattr("gpu_epsi.subtraction.guard.ENOUGH", 0.998)
    assert taken() < usual


@pytest.mark.parametrize("nearest", [0, 4, 8])
@pytest.mark.usefixtures("no_audit")
def test_noise_is_not_taken_for_a_direct_wave(small, rng, nearest):
    data = small.cubes()[0][:24, :24]
    noisy = data + 0.4 * data.std() * rng.standard_normal(data.shape, np.float32)
    line = surveyed(noisy, 0.004, 15, towed_mask(24, nearest, 23)).line
    assert not sounded(line, Settings(), CPU).scene.direct_wave
    result = gpu_epsi.estimate_primaries(noisy, 0.004, 15, recorded=towed_mask(24, nearest, 23))
    assert result.decisions[0] == SPREADING[False]
