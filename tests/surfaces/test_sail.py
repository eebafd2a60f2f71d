"""Sail lines and crooked lines, against mirror sources."""

import json
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.findings import Kind
from gpu_epsi.runtime import plan
from gpu_epsi.surfaces import choice
from gpu_epsi.synthetic.raw import RawLine
from gpu_epsi.synthetic.sail import HEADING, ORIGIN
from tests.sailing import SMALL, TINY, modelled, removed
from tests.support import COMMAND, MPIEXEC, relative_error, slow


def one_subline_at_a_time(line, folder):
    """What is removed where each gun and streamer is taken for a straight 2D line."""
    preset, (sources, receivers), found = line.preset, line.preset.positions(), np.zeros_like(line.data)
    guns = len(preset.guns)
    for gun, streamer in np.ndindex(guns, len(preset.streamers)):
        offsets = np.abs(sources[gun::guns, None] - receivers[gun::guns, streamer]).mean(axis=0)
        own = np.s_[gun::guns, streamer]
        depths, apart = preset.floor(sources[gun::guns]), guns * preset.shot_spacing
        subline = RawLine(line.data[own], line.multiples[own], offsets, depths, apart, preset.dt, preset.tow_depths)
        found[own] = removed(subline, folder)[0].reshape(subline.data.shape)
    return found


def test_the_3d_sum_follows_the_dip_across_the_line(tmp_path):
    line = modelled(SMALL)
    multiples, summary = removed(line, tmp_path)
    scores = line.attenuation(multiples)
    assert scores[-1] > 9 and scores.min() > 7.5 and summary["verdict"] != "poor" and not summary["findings"]
    floor = {name: np.array(values) for name, values in summary["sea_floor"].items()}
    assert np.abs(floor["depth"] - SMALL.floor((floor["x"] + 1j * floor["y"] - ORIGIN) / HEADING)).max() < 4
    assert scores[-1] > line.attenuation(one_subline_at_a_time(line, tmp_path))[-1] + 2


@pytest.mark.parametrize("choices", [{}, {"gaps": "radon"}, {"method": "srme"}], ids=str)
def test_a_line_that_is_level_across(tmp_path, choices):
    line = modelled(replace(TINY, dips=(1, 0)))
    assert line.attenuation(removed(line, tmp_path, **choices)[0]).min() > (3 if choices else 6)


def test_a_sail_line_without_multiples_comes_back_unchanged(tmp_path):
    line = modelled(TINY)
    multiples, summary = removed(line, tmp_path, line.data - line.multiples)
    assert not multiples.any() and Kind.NO_MULTIPLES.value in summary["findings"]


@pytest.mark.parametrize(("shots", "channels", "samples"), [(8, 10, 260), slow(12, 16, 350)])
def test_the_card_gives_the_same_multiples(fake_cupy, tmp_path, shots, channels, samples):
    line = modelled(replace(TINY, shots=shots, channels=channels, samples=samples))
    cpu, card = (removed(line, tmp_path, device=device, iterations=6)[0] for device in ("cpu", "cuda"))
    assert cpu.any() and relative_error(card, cpu) < 0.02


@pytest.mark.parametrize(("preset", "shots"), [(TINY, 36), slow(SMALL, 70)])
def test_a_crooked_2d_line(tmp_path, preset, shots):
    line = modelled(replace(preset, shots=shots, shot_spacing=25, guns=(0,), streamers=(0,), bend=150, dips=(1, 0)))
    multiples, summary = removed(line, tmp_path)
    assert line.attenuation(multiples)[-1] > 7 and summary["geometry"]["earth"] == "3D"


def test_lost_shots_dead_channels_and_a_scrap_of_a_streamer(tmp_path):
    line = modelled(replace(TINY, shots=40, streamers=(-75, 0, 75)))
    live = np.ones((*line.data.shape[:3], 1), np.float32)
    live[[20, 31]], live[:, 0, 9], live[4:, 2] = 0, 0, 0
    holed = replace(line, data=line.data * live, multiples=line.multiples * live)
    multiples, summary = removed(holed, tmp_path, method="water-layer")
    with np.errstate(all="ignore"):
        assert holed.attenuation(multiples)[:2].min() > 4
    assert not multiples.reshape(line.data.shape)[:, 2].any()
    assert Kind.SCRAPS.value in summary["findings"] and summary["geometry"]["earth"] == "3D"


def test_a_wide_spread_is_solved_in_swaths(tmp_path, monkeypatch):
    line, sizes = modelled(replace(TINY, streamers=(-112.5, -37.5, 37.5, 112.5))), []
    area = choice.Area
    monkeypatch.setattr(choice, "Area", lambda own, *more: sizes.append(len(own.by_subline())) or area(own, *more))
    monkeypatch.setattr(plan, "SWATH_SAMPLES", 1)
    assert line.attenuation(removed(line, tmp_path, method="water-layer")[0]).min() > 4 and sizes[:2] == [4, 4]


def test_windows_ranks_checkpoints_and_memory(cli):
    line = modelled(replace(TINY, shots=115, dips=(0.3, 7), guns=(0,), shot_spacing=25, channels=20))
    Path("in").write_bytes(line.segy())
    memory = json.loads(cli("info", "in", "--json")[1])["memory"]
    flags = ["--method", "water-layer"]
    command = ["run", "in", "out", "--checkpoint", "saved", "--summary", "s", *flags]
    assert cli(*command)[0] == 0 and json.loads(Path("s").read_text())["pieces"] == memory["pieces"] > 1
    out = gpu_epsi.read("out").samples
    assert line.attenuation(line.data - out.reshape(line.data.shape)).min() > 4
    Path("saved/piece-0001.npz").unlink()
    status, _, messages = cli(*command)
    assert status == 0 and "Resumed window 1" in messages and relative_error(gpu_epsi.read("out").samples, out) < 1e-6
    if MPIEXEC:
        subprocess.run([MPIEXEC, "-n", "2", *COMMAND, "run", "in", "shared", *flags], check=True, timeout=300)
        assert relative_error(gpu_epsi.read("shared").samples, out) < 1e-4
    assert "--max-memory allows" in cli("run", "in", "out", "--max-memory", "400M")[2]
    longer = replace(line, preset=replace(line.preset, shots=460), data=np.tile(line.data, (4, 1, 1, 1)))
    Path("in").write_bytes(longer.segy())
    assert json.loads(cli("info", "in", "--json")[1])["memory"]["cpu_bytes"] < 1.1 * memory["cpu_bytes"]


def test_every_output_of_a_sail_line(cli):
    line = modelled(replace(TINY, shots=14))
    Path("in").write_bytes(line.segy())
    outputs = "--direct d --impulse-response g --reconstructed r --wavelet-out w --iterations 12"
    assert cli("run", "in", "out", *outputs.split())[0] == 0
    assert all(gpu_epsi.read(name).samples.any(axis=1).mean() > 0.8 for name in "dgr")
    assert len(gpu_epsi.read("r").samples) == 14 * 6
