"""Raw gathers with no flags, against the reflectivity method's true multiples."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.fft

import gpu_epsi
from gpu_epsi import EpsiError, Settings
from gpu_epsi.findings import Kind, Nature
from gpu_epsi.pipeline import sparing
from gpu_epsi.subtraction.varying import Stiffness
from gpu_epsi.synthetic.raw import RAW_PRESETS, WATER, model_raw
from tests.conftest import raw_gather
from tests.support import relative_error, ricker, slow

FLOORS = {"shoal": 19, "platform": 20, "slope": 20, "basin": 18}


def depth_found(summary):
    return float(summary["decisions"][1].split()[-2])


def channels(line, chosen, signs=1):
    return replace(
        line, data=line.data[:, chosen], multiples=line.multiples[:, chosen], offsets=signs * line.offsets[chosen]
    )


def test_the_modeller_matches_mirror_sources():
    """A floor that differs only in density reflects alike at every angle, so each bounce is one more mirror image."""
    preset = replace(RAW_PRESETS["platform"], channels=30, samples=250, hydrophones=1)
    line = model_raw(preset, layers=np.array([[100, WATER[0], 2000]]))
    laplace = 1.0 + 2j * np.pi * np.fft.rfftfreq(2048, preset.dt)

    def images(order):
        spectra = 0
        for gun, cable in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            depth = 2 * order * preset.water_depth + gun * preset.source_depth + cable * preset.receiver_depth
            path = np.hypot(preset.offsets, depth)[:, None]
            spectra = spectra - gun * cable * (-1 / 3) ** order * np.exp(-laplace * path / WATER[0]) / path
        return scipy.fft.irfft(spectra * preset.source(laplace))[:, :250] * np.exp(preset.dt * np.arange(250))

    assert relative_error(line.multiples[0], sum(map(images, range(2, 12)))) < 0.02
    late = preset.dt * np.arange(250) > preset.offsets[:, None] / WATER[0] + 0.5  # past the direct wave's bubble
    assert np.abs((line.data - line.multiples)[0] - images(1))[late].max() < 0.01 * np.abs(images(1)).max()


@pytest.mark.parametrize("seed", [0, slow(1)])
@pytest.mark.parametrize("name", RAW_PRESETS)
def test_multiples_go_and_primaries_stay_with_no_flags(run_raw, name, seed):
    line = raw_gather(name, seed)
    removed, summary = run_raw(line)
    assert line.attenuation(removed) > FLOORS[name] and summary["primaries_kept"] >= 0.9 and not summary["findings"]
    assert summary["decisions"][0] == Nature.DIRECT_WAVE.value
    assert depth_found(summary) == pytest.approx(line.water_depth[0], abs=2)
    assert line.attenuation(run_raw(line, depths=False)[0]) > line.attenuation(removed) - 1


@pytest.mark.parametrize("name", ["platform", "slope"])
def test_a_primary_that_the_run_never_saw_planted_survives(run_raw, name):
    line = raw_gather(name)
    time = line.dt * np.arange(line.data.shape[2])
    arrival = np.hypot(4 * line.water_depth[0] / WATER[0] + 0.63, line.offsets / 1950)[:, None]
    event = 2 * line.data[0][np.abs(time - arrival) < 0.1].std() * ricker(time - arrival, 35)
    extra = run_raw(line, line.data + event)[0] - run_raw(line)[0]
    assert 1 - np.vdot(extra, event) / np.vdot(event, event) > 0.9


def test_filters_stiffen_until_primaries_survive(run_raw, platform, monkeypatch):
    greedy = Stiffness(0.7, 1.5)
    monkeypatch.setattr("gpu_epsi.pipeline.over_flat.LARGEST_RESIDUAL", 0)  # the closed loop would need no filter
    monkeypatch.setattr("gpu_epsi.pipeline.raw.LADDER", (greedy,))
    removed, summary = run_raw(platform)
    assert summary["primaries_kept"] >= 0.9
    with monkeypatch.context() as patch:
        patch.setattr("gpu_epsi.pipeline.raw.choose_stiffness", lambda *_: sparing.Choice(greedy, 1.0, 1.0))
        assert platform.attenuation(run_raw(platform)[0]) < platform.attenuation(removed) - 2
    monkeypatch.setattr(sparing, "ENOUGH", 0.9999)
    weakened, summary = run_raw(platform)
    assert "because more would have taken primaries" in summary["findings"][0] and weakened.std() < removed.std()


@pytest.mark.parametrize("name", RAW_PRESETS)
@pytest.mark.parametrize("method", ["robust", "water-layer"])
def test_raw_data_without_multiples_come_back_unchanged(run_raw, name, method):
    line = raw_gather(name)
    removed, summary = run_raw(line, line.data - line.multiples, method=method)
    assert not removed.any() and Kind.NO_MULTIPLES.value in summary["findings"]


@pytest.mark.parametrize("error", [-5, 5])
def test_offsets_that_are_five_metres_out_flip_nothing(run_raw, platform, error):
    moved = replace(platform, offsets=platform.offsets + error)
    assert platform.attenuation(run_raw(moved)[0]) > platform.attenuation(run_raw(platform)[0]) - 3
    assert not run_raw(moved, platform.data - platform.multiples)[0].any()


@pytest.mark.parametrize("stated", [42, 78, 170, 9999])
def test_a_wrong_header_depth_is_overruled(run_raw, platform, stated):
    assert depth_found(run_raw(platform, headers={"water_depth": 100 * stated})[1]) == pytest.approx(85, abs=2)


def test_the_flags_override_the_headers_and_the_data(run_raw, platform, cli):
    assert depth_found(run_raw(platform, water_depth=80)[1]) == pytest.approx(85, abs=2), "refined by the fit"
    assert "85" not in str(run_raw(platform, water_depth=130)[1]["decisions"])
    assert depth_found(run_raw(platform, water_velocity=1540)[1]) > 86
    flags = ["--field", "--water-depth", 85, "--water-velocity", 1490, "--source-depth", 5, "--summary", "s"]
    status, _, messages = cli("run", "in", "out", *flags)
    assert status == 0 and Nature.FORCED.value in messages and "planted primaries" in messages
    assert json.loads(Path("s").read_text())["settings"]["source_depth"] == 5
    assert "water_velocity must be from 1400" in cli("run", "in", "out", "--water-velocity", 1.5)[2]


@pytest.mark.parametrize("name", ["platform", "slope"])
def test_a_hydrophone_at_zero_offset_does_not_hide_the_floor(run_raw, name):
    line = model_raw(replace(RAW_PRESETS[name], near_offset=0.0)).recorded()
    removed, summary = run_raw(line, depths=False)
    assert depth_found(summary) == pytest.approx(line.water_depth[0], abs=2)
    assert line.attenuation(removed) > {"platform": 5.5, "slope": 11}[name]


def test_uneven_and_split_spreads_do_nearly_as_well(run_raw):
    line = raw_gather("basin")
    even = line.attenuation(run_raw(line)[0])
    uneven = channels(line, np.r_[:40, 40:96:2])
    split = channels(line, np.r_[59:-1:-1, :96], np.r_[[-1] * 60, [1] * 96])
    assert all(case.attenuation(run_raw(case)[0]) > even - 2.5 for case in (uneven, split))


def test_a_muted_direct_wave_is_found_out_by_trial_and_the_mute_stays(run_raw):
    line = raw_gather("slope")
    time = line.dt * np.arange(line.data.shape[2])
    muted = line.data * (time > np.hypot(0.38, line.offsets / 1490)[:, None]) * (time < 2.3)
    removed, summary = run_raw(line, muted, depths=False)
    assert summary["decisions"][0] == Nature.POOR_CLEAN_FIT.value and not removed[muted == 0].any()
    assert replace(line, multiples=line.multiples * (muted != 0)).attenuation(removed) > 11
    assert run_raw(line, muted)[1]["decisions"][0] == Nature.TOWED_GUN.value


def test_each_method_gives_its_own_prediction_and_all_together_do_best(run_raw):
    line = raw_gather("basin")
    alone = {method: line.attenuation(run_raw(line, method=method)[0]) for method in ("water-layer", "srme", "hybrid")}
    assert min(alone.values()) > 12 and line.attenuation(run_raw(line)[0]) > max(alone.values()) + 1
    assert len({round(score, 1) for score in alone.values()}) == 3


@pytest.mark.parametrize("choices", [{"polish": False}, {"subtraction": "l2"}, {"subtraction": "pattern"}], ids=str)
def test_other_subtractions_measure_their_harm_too(run_raw, platform, choices, monkeypatch):
    if choices == {"polish": False}:  # the closed loop would need none
        monkeypatch.setattr("gpu_epsi.pipeline.over_flat.LARGEST_RESIDUAL", 0)
    removed, summary = run_raw(platform, **choices)
    assert platform.attenuation(removed) > 1 and summary["primaries_kept"] >= 0.9
    assert relative_error(removed, run_raw(platform)[0]) > 0.01


def test_the_water_layer_alone_has_no_wavelet_and_says_so(platform, layers, cli):
    Path("in").write_bytes(platform.segy())
    status, _, messages = cli("run", "in", "out", "--method", "water-layer", "--wavelet-out", "w")
    assert status == 1 and "finds no wavelet" in messages
    data, primaries = (cube[:1, 4:] for cube in layers.cubes())
    result = gpu_epsi.estimate_primaries(data, 0.004, 15, near_offset=60, settings=Settings(method="water-layer"))
    assert relative_error(result.multiples, data - primaries) < 0.5 and result.decisions[0] == Nature.CLEAN.value
    with pytest.raises(EpsiError, match="finds no wavelet"):
        _ = result.direct
