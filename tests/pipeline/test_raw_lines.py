"""Whole raw lines with no flags: relief, coarse shots, and windows."""

import json
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.findings import Kind
from gpu_epsi.pipeline.outcome import SPREADING
from gpu_epsi.runtime import plan
from gpu_epsi.synthetic.modelling import model_line, score
from gpu_epsi.synthetic.presets import PRESETS
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from gpu_epsi.synthetic.relief import ReliefPreset, model_relief
from tests import sailing
from tests.scenes import kept_of_a_primary, shots, usually_removed
from tests.support import COMMAND, MPIEXEC, relative_error, slow, towed_mask


def test_a_line_with_relief_beats_srme_on_the_same_filled_data(canyon, run_raw):
    removed, summary = run_raw(canyon)
    found = canyon.attenuation(removed)
    assert found > 10 and summary["verdict"] == "good" and not summary["findings"]
    assert kept_of_a_primary(run_raw, canyon, removed) > max(0.92, summary["primaries_kept"] - 0.1)
    assert canyon.attenuation(run_raw(canyon, depths=False)[0]) > found - 1
    assert canyon.attenuation(run_raw(canyon, headers={"water_depth": 9000})[0]) > found - 1
    assert found > canyon.attenuation(run_raw(canyon, method="srme")[0]) + 1
    assert canyon.attenuation(run_raw(canyon, method="water-layer")[0]) > 7


@pytest.mark.usefixtures("no_audit")
def test_coarse_shots_and_groups_and_missing_shots(canyon, run_raw):
    full = canyon.attenuation(usually_removed(canyon))
    sparse = shots(canyon, slice(None, None, 2), step=2)
    coarse = replace(canyon, data=canyon.data[:, ::2], multiples=canyon.multiples[:, ::2], offsets=canyon.offsets[::2])
    assert min(line.attenuation(run_raw(line)[0]) for line in (sparse, coarse)) > 11.3
    present = ~np.isin(np.arange(56), (17, 30, 31))[:, None, None]
    holes = replace(canyon, data=canyon.data * present, multiples=canyon.multiples * present)
    assert holes.attenuation(run_raw(holes)[0]) > full - 1.5


def test_a_line_without_multiples_comes_back_unchanged(canyon, run_raw):
    removed, summary = run_raw(canyon, canyon.data - canyon.multiples)
    assert not removed.any() and Kind.NO_MULTIPLES.value in summary["findings"]


def test_multiples_that_arrive_early_up_a_steep_plane(tmp_path):
    line = sailing.modelled(
        replace(sailing.TINY, shots=32, shot_spacing=25, guns=(0,), streamers=(0,), dips=(12, 0), feathering=0)
    )
    assert line.attenuation(sailing.removed(line, tmp_path)[0])[-1] > 6
    assert not sailing.removed(line, tmp_path, line.data - line.multiples)[0].any()


@pytest.mark.slow
@pytest.mark.usefixtures("no_audit")
def test_multiples_that_arrive_early_up_a_steep_slope(run_raw):
    line = model_relief(ReliefPreset((130, 400), shots=44, channels=32, samples=340, near=6, seed=5)).recorded()
    assert line.attenuation(run_raw(line, depths=False)[0]) > 6
    assert not run_raw(line, line.data - line.multiples)[0].any()


@pytest.mark.parametrize(
    ("tops", "samples"), [((150, 275), 175), ((150, 288), 175), ((150, 300, 480), 200), ((190, 380), 200)]
)
def test_a_primary_just_before_each_multiple_is_not_taken_for_it(tops, samples):
    layers = tuple(layer._replace(top=top) for layer, top in zip(PRESETS["layers"].layers, tops))
    data, primaries = model_line(
        replace(PRESETS["layers"], layers=layers, samples=samples, stations=40, depth=tops[-1] + 70)
    ).cubes()
    for part, geometry in ((np.s_[:], {}), (np.s_[:1, 4:], {"near_offset": 60})):
        result = gpu_epsi.estimate_primaries(data[part], 0.004, 15, **geometry)
        assert score(result.primaries, primaries[part]) >= score(data[part], primaries[part])
        # Of three reflectors, the search finds no false wavelet whose polarity could be refused.
        cause = Kind.UNREVERSED if len(tops) == 2 else Kind.NO_MULTIPLES
        assert result.multiples.any() or (cause.value in result.findings and result.verdict != "good")


@pytest.mark.usefixtures("no_audit")
def test_the_polarity_does_not_overrule_a_line_with_structure(shelf):
    (data, primaries), towed = shelf.cubes(), towed_mask(64, 7, 48, 1)
    result = gpu_epsi.estimate_primaries(data, 0.004, 12.5, recorded=towed, settings=Settings(gaps="relinearize"))
    assert score(result.primaries[towed], primaries[towed]) > 17.5


def test_short_windows_cost_little_and_a_checkpoint_changes_nothing(canyon, cli, short_windows):
    line = replace(canyon, data=canyon.data[:, :24], multiples=canyon.multiples[:, :24], offsets=canyon.offsets[:24])
    Path("in").write_bytes(line.segy())
    command = ["run", "in", "out", "--checkpoint", "saved", "--summary", "s"]
    assert cli(*command)[0] == 0 and json.loads(Path("s").read_text())["pieces"] > 1
    out = gpu_epsi.read("out").samples
    assert line.attenuation(line.data - out.reshape(line.data.shape)) > 9
    Path("saved/piece-0001.npz").unlink()
    assert "Resumed window 1" in cli(*command)[2] and relative_error(gpu_epsi.read("out").samples, out) < 1e-6


@pytest.mark.slow
def test_windows_leave_no_seam_and_ranks_and_checkpoints_change_nothing(deepening, cli, monkeypatch):
    Path("in").write_bytes(deepening.segy(depths=False))
    command = ["run", "in", "out", "--checkpoint", "saved", "--summary", "s"]
    assert cli(*command)[0] == 0 and json.loads(Path("s").read_text())["pieces"] > 2
    out = gpu_epsi.read("out").samples
    removed = deepening.data - out.reshape(deepening.data.shape)
    Path("saved/piece-0001.npz").unlink()
    status, _, messages = cli(*command)
    assert status == 0 and "Resumed window 1" in messages and relative_error(gpu_epsi.read("out").samples, out) < 1e-6
    if MPIEXEC:
        subprocess.run([MPIEXEC, "-n", "2", *COMMAND, "run", "in", "shared"], check=True, timeout=300)
        assert relative_error(gpu_epsi.read("shared").samples, out) < 1e-4
    assert deepening.attenuation(removed) > 9

    def jumps(removed):
        """Of the error from shot to shot, over its neighbours'."""
        error = (removed - deepening.multiples)[..., 100:] * np.arange(100, removed.shape[2])
        step = np.linalg.norm(np.diff(error, axis=0), axis=(1, 2))
        return step[12:-2] / (step[10:-4] + step[11:-3] + step[13:-1] + step[14:]) * 4

    monkeypatch.setattr(plan.Plan, "handover", lambda *_: plan.Handover(np.zeros(0, int), np.zeros(0)))
    assert cli("run", "in", "abrupt")[0] == 0
    abrupt = deepening.data - gpu_epsi.read("abrupt").samples.reshape(removed.shape)
    seam = (jumps(abrupt) / jumps(removed)).argmax()  # an odd gun makes a jump in both
    assert (
        jumps(removed)[seam] < 1.4 < jumps(abrupt)[seam] and (jumps(removed) < 1.3 * np.maximum(jumps(abrupt), 1)).all()
    )


def test_the_memory_plan_covers_raw_lines(canyon, cli):
    Path("in").write_bytes(shots(canyon, slice(12)).segy())
    estimate = json.loads(cli("info", "in", "--json")[1])["memory"]
    assert cli("run", "in", "out", "--max-memory", estimate["cpu_bytes"], "--summary", "s")[0] == 0
    assert json.loads(Path("s").read_text())["pieces"] == estimate["pieces"]
    assert "--max-memory allows" in cli("run", "in", "out", "--max-memory", estimate["cpu_bytes"] // 2)[2]


@pytest.mark.parametrize(
    "flags", [slow("--method water-layer"), "--direct direct --impulse-response g --iterations 10"]
)
def test_the_report_and_the_other_outputs_of_a_raw_line(canyon, cli, flags):
    line = shots(canyon, slice(16))
    Path("in").write_bytes(line.segy())
    assert cli("run", "in", "out", "--report", "page.html", *flags.split())[0] == 0
    assert all(words in Path("page.html").read_text() for words in ("raw records", "sea floor was found", "survived"))
    if "--direct" in flags:
        early = np.s_[:, :12, 36:66]  # the sea floor's reflection
        direct = gpu_epsi.read("direct").samples.reshape(line.data.shape)
        assert score(direct[early], line.data[early]) > 3 and gpu_epsi.read("g").samples.any()


@pytest.mark.parametrize("noise", [0, 0.04])
def test_a_line_with_a_faint_direct_wave_is_still_a_point_source_s(cli, rng, noise):
    line = model_raw(replace(RAW_PRESETS["slope"], samples=400, channels=24), 6).recorded()
    early, peak = line.dt * np.arange(400) < 0.4, np.abs(line.data[..., 100:]).max()
    data = line.data * np.where(early, 0.1 * peak / np.abs(line.data[..., early]).max(), 1)
    Path("in").write_bytes(line.segy(data + noise * peak * early * rng.standard_normal(data.shape), depths=False))
    status, _, messages = cli("run", "in", "out")
    assert status == 0 and SPREADING[True] in messages


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("depths", [slow(True), False])
@pytest.mark.parametrize("case", ["white noise", "ends before the floor"])
def test_a_line_that_cannot_hold_multiples_comes_back_unchanged(canyon, run_raw, rng, case, depths):
    data = rng.standard_normal(canyon.data[:12].shape) if case == "white noise" else canyon.data[:12, :, :40]
    removed, summary = run_raw(replace(canyon, data=data, water_depth=canyon.water_depth[:12]), depths=depths)
    assert not removed.any() and any("No surface multiples" in finding for finding in summary["findings"])
