"""Raw gathers with no flags, against the reflectivity method's true multiples."""

import json
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import EpsiError, Settings
from gpu_epsi.findings import Kind
from gpu_epsi.pipeline.outcome import SPREADING
from gpu_epsi.subtraction.guard import Choice, Guard
from gpu_epsi.subtraction.varying import VaryingFilters
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from tests.conftest import raw_gather
from tests.scenes import depth_found, kept_of_a_primary, usually_removed
from tests.support import relative_error, slow

FLOORS = {"shoal": 19, "platform": 20, "slope": 20, "basin": 18}


def channels(line, chosen, signs=1):
    return replace(
        line, data=line.data[:, chosen], multiples=line.multiples[:, chosen], offsets=signs * line.offsets[chosen]
    )


def test_a_bubble_near_the_water_s_period_draws_no_filter_onto_the_primaries(run_raw):
    line = raw_gather("platform", 1)
    assert line.attenuation(run_raw(line)[0]) > 22


@pytest.mark.parametrize("seed", [0, slow(1)])
@pytest.mark.parametrize("name", RAW_PRESETS)
def test_multiples_go_and_primaries_stay_with_no_flags(run_raw, name, seed):
    line = raw_gather(name, seed)
    removed, summary = run_raw(line)
    assert line.attenuation(removed) > FLOORS[name] and summary["verdict"] == "good" and not summary["findings"]
    assert summary["decisions"][0] == SPREADING[True]
    assert depth_found(summary) == pytest.approx(line.water_depth[0], abs=2)
    assert line.attenuation(run_raw(line, depths=False)[0]) > line.attenuation(removed) - 1


@pytest.mark.parametrize("name", ["platform", "slope"])
def test_a_primary_that_the_run_never_saw_planted_survives(run_raw, name):
    line = raw_gather(name)
    assert kept_of_a_primary(run_raw, line, usually_removed(line)) > 0.9


def test_filters_stiffen_until_primaries_survive(run_raw, platform, monkeypatch):
    monkeypatch.setattr("gpu_epsi.prediction.layered_inversion.LARGEST_RESIDUAL", 0)  # or no filter would be needed
    monkeypatch.setattr("gpu_epsi.pipeline.subtraction.LADDER", ((0.4, 0.5),))
    removed = run_raw(platform)[0]
    with monkeypatch.context() as patch:
        patch.setattr(Guard, "choose", lambda _, options, **__: Choice(list(options)[-1], 1.0, 1.0))
        assert platform.attenuation(run_raw(platform)[0]) < platform.attenuation(removed) - 2
    whole = run_raw(platform, method="water-layer")[0]  # which has no unfiltered model to fall back on
    monkeypatch.setattr("gpu_epsi.subtraction.guard.ENOUGH", 0.9999)
    weakened, summary = run_raw(platform, method="water-layer")
    assert "because more would have taken primaries" in summary["findings"][0] and weakened.std() < whole.std()


@pytest.mark.parametrize("name", RAW_PRESETS)
@pytest.mark.parametrize("method", ["robust", "water-layer"])
def test_raw_data_without_multiples_come_back_unchanged(run_raw, name, method):
    line = raw_gather(name)
    removed, summary = run_raw(line, line.data - line.multiples, method=method)
    assert not removed.any() and Kind.NO_MULTIPLES.value in summary["findings"]


@pytest.mark.parametrize("error", [-5, 5])
def test_offsets_that_are_five_metres_out_flip_nothing(run_raw, platform, error):
    moved = replace(platform, offsets=platform.offsets + error)
    assert platform.attenuation(run_raw(moved)[0]) > platform.attenuation(usually_removed(platform)) - 3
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
    assert status == 0 and SPREADING[True] in messages and "planted primaries" in messages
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
    even = line.attenuation(usually_removed(line))
    uneven = channels(line, np.r_[:40, 40:96:2])
    split = channels(line, np.r_[59:-1:-1, :96], np.r_[[-1] * 60, [1] * 96])
    assert all(case.attenuation(run_raw(case)[0]) > even - 2.5 for case in (uneven, split))


def test_a_muted_direct_wave_does_no_harm_and_the_mute_stays(run_raw):
    line = raw_gather("slope")
    time = line.dt * np.arange(line.data.shape[2])
    muted = line.data * (time > np.hypot(0.38, line.offsets / 1490)[:, None]) * (time < 2.3)
    removed = run_raw(line, muted, depths=False)[0]
    assert not removed[muted == 0].any()
    assert replace(line, multiples=line.multiples * (muted != 0)).attenuation(removed) > 11
    assert run_raw(line, muted)[1]["decisions"][0] == SPREADING[True]


def test_each_method_gives_its_own_prediction_and_all_together_do_best(run_raw):
    line = raw_gather("basin")
    alone = [run_raw(line, method=method)[0] for method in ("water-layer", "srme", "hybrid")]
    scores = [line.attenuation(removed) for removed in alone]
    assert min(scores) > 12 and line.attenuation(usually_removed(line)) > max(scores) + 1
    assert min(relative_error(*pair) for pair in combinations(alone, 2)) > 0.01


@pytest.mark.parametrize("choices", [{"subtraction": "l2"}, {"subtraction": "pattern"}], ids=str)
def test_other_subtractions_measure_their_harm_too(run_raw, platform, choices):
    removed, summary = run_raw(platform, **choices)
    kept = kept_of_a_primary(run_raw, platform, removed, **choices)
    assert platform.attenuation(removed) > 1 and kept > 0.85 and summary["primaries_kept"] < kept + 0.1
    assert relative_error(removed, usually_removed(platform)) > 0.01


def test_without_the_polish_no_filter_varies_and_the_harm_is_still_measured(run_raw, platform, monkeypatch):
    monkeypatch.setattr("gpu_epsi.prediction.layered_inversion.LARGEST_RESIDUAL", 0)  # or no filter would be needed
    fit, fits = VaryingFilters.fit, []
    monkeypatch.setattr(VaryingFilters, "fit", lambda *given: fits.append(1) or fit(*given))
    removed, summary = run_raw(platform, polish=False)
    kept = kept_of_a_primary(run_raw, platform, removed, polish=False)
    assert platform.attenuation(removed) > 1 and kept > 0.9 and summary["primaries_kept"] < kept + 0.1 and not fits
    assert run_raw(platform)[0].any() and fits


def test_the_water_layer_alone_has_no_wavelet_and_says_so(platform, layers, cli):
    Path("in").write_bytes(platform.segy())
    status, _, messages = cli("run", "in", "out", "--method", "water-layer", "--wavelet-out", "w")
    assert status == 1 and "finds no wavelet" in messages
    data, primaries = (cube[:1, 4:] for cube in layers.cubes())
    result = gpu_epsi.estimate_primaries(data, 0.004, 15, near_offset=60, settings=Settings(method="water-layer"))
    assert relative_error(result.multiples, data - primaries) < 0.5 and result.decisions[0] == SPREADING[False]
    with pytest.raises(EpsiError, match="finds no wavelet"):
        _ = result.direct
