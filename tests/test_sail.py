"""Sail lines and crooked lines, against mirror sources."""

import json
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.findings import Kind, Nature
from gpu_epsi.pipeline import outlook, sail_window
from gpu_epsi.synthetic.sail import HEADING, ORIGIN, SailPreset, model_sail
from tests.support import COMMAND, MPIEXEC, needed, relative_error, slow

SMALL = SailPreset(56, 48, 440, streamers=(-50, 50), water_depth=290, dips=(1, 7), beds=7, layback=75, seed=3)
TINY = replace(SMALL, shots=20, channels=24, samples=350, streamers=(-37.5, 37.5), water_depth=170)
modelled = cache(model_sail)


def removed(line, folder, samples=None, **choices):
    (folder / "in").write_bytes(line.segy(samples))
    summary = gpu_epsi.run(folder / "in", folder / "out", settings=Settings(**choices))
    return gpu_epsi.read(folder / "in").samples - gpu_epsi.read(folder / "out").samples, summary


def described(cli, content):
    Path("in").write_bytes(content)
    info = json.loads(cli("info", "in", "--json")[1])
    assert not info["problems"]
    return info["geometry"]


def test_the_modeller_s_first_multiple_has_the_time_and_size_of_its_path():
    preset = replace(
        TINY, shots=2, beds=0, dips=(0, 0), guns=(0,), streamers=(0,), layback=1, water_depth=298, samples=300
    )
    line, direct = model_sail(preset, 0), model_sail(replace(preset, water_depth=5000), 0).data
    primary, multiple = (line.data - line.multiples - direct)[0, 0, 0, 80:160], line.multiples[0, 0, 0, 180:260]
    assert relative_error(multiple, -0.3 / 2 * primary) < 0.03


@pytest.mark.slow
def test_the_3d_sum_follows_the_dip_across_the_line(tmp_path, monkeypatch):
    line = modelled(SMALL)
    multiples, summary = removed(line, tmp_path)
    scores = line.attenuation(multiples)
    assert scores[-1] > 9 and scores.min() > 7.5 and summary["primaries_kept"] >= 0.9 and not summary["findings"]
    floor = {name: np.array(values) for name, values in summary["sea_floor"].items()}
    assert np.abs(floor["depth"] - SMALL.floor((floor["x"] + 1j * floor["y"] - ORIGIN) / HEADING)).max() < 4
    monkeypatch.setattr(sail_window, "predict_over_area", lambda sublines, *_: iter([[]] * len(sublines)))
    assert scores[-1] > line.attenuation(removed(line, tmp_path)[0])[-1] + 2


@pytest.mark.parametrize("choices", [{}, slow({"gaps": "radon"}), slow({"method": "srme"})], ids=str)
def test_a_line_that_is_level_across(tmp_path, choices):
    line = modelled(replace(TINY, dips=(1, 0)))
    assert line.attenuation(removed(line, tmp_path, **choices)[0]).min() > (3 if choices else 6)


def test_a_sail_line_without_multiples_comes_back_unchanged(tmp_path):
    line = modelled(TINY)
    multiples, summary = removed(line, tmp_path, line.data - line.multiples)
    assert not multiples.any() and Kind.NO_MULTIPLES.value in summary["findings"]


@pytest.mark.slow
def test_the_card_gives_the_same_multiples(fake_cupy, tmp_path):
    line = modelled(replace(TINY, shots=12, channels=16))
    cpu, card = (removed(line, tmp_path, device=device, iterations=6)[0] for device in ("cpu", "cuda"))
    assert cpu.any() and relative_error(card, cpu) < 0.02


@pytest.mark.parametrize("numbers", ["run on", "start again", "shuffled", "by streamer"])
@pytest.mark.parametrize(("guns", "bend"), [((-18.75, 18.75), 0), ((-25, 0, 25), 60), ((0,), 0)])
def test_guns_and_streamers_come_from_the_coordinates(cli, rng, numbers, guns, bend):
    line = modelled(replace(TINY, shots=36, samples=90, guns=guns, bend=bend, streamers=(-100, -40, 40, 100)))
    headers, index = line.headers(), np.arange(line.data[..., 0].size)
    if numbers != "run on":
        headers["channel"] = index % 16 + 1
    order = {"shuffled": rng.permutation(index), "by streamer": np.argsort(index // 16 % 4, kind="stable")}.get(
        numbers, index
    )
    headers = {name: value[order] if np.ndim(value) else value for name, value in headers.items()}
    found = described(cli, line.segy(line.data.reshape(len(index), -1)[order], **headers))
    assert (found["shots"], found["sail_lines"], found["earth"]) == (36, 1, "3D")
    assert found["shot_spacing"] == pytest.approx(12.5, abs=0.2) == found["receiver_spacing"]
    assert found["guns_to_port"] == pytest.approx(guns, abs=1)
    assert found["streamers_to_port"] == pytest.approx([-100, -40, 40, 100], abs=4)
    assert found["near_offsets"] == pytest.approx(np.hypot(75, np.array([100, 40, 40, 100]) - max(guns)), abs=3)
    assert found["feathering"] == pytest.approx([-3, -2.8], abs=1.5 if bend else 0.1)
    assert all(word in cli("info", "in")[1] for word in ("Guns", "Streamers", "Feathering", "Near"))


def test_geographic_coordinates(cli):
    line, utm = modelled(TINY), needed("pyproj").Proj(proj="utm", zone=31, ellps="WGS84")
    headers = line.headers()
    for end in "sg":
        degrees = utm(headers[f"{end}x"] / 100, headers[f"{end}y"] / 100, inverse=True)
        headers[f"{end}x"], headers[f"{end}y"] = 3600e3 * np.array(degrees)
    found = described(cli, line.segy(**headers | {"units": 2, "scalar": -1000}))
    assert found["streamers_to_port"] == pytest.approx(TINY.streamers, abs=0.5) and "sterea" in found["projection"]


@pytest.mark.slow
def test_a_file_of_two_sail_lines_is_split_into_them(cli, tmp_path):
    line = modelled(TINY)
    second = line.headers(400j)
    assert described(cli, line.segy() + line.segy(**second)[3600:])["sail_lines"] == 2
    second |= {end + x: 2 * second[f"s{x}"].mean() - second[end + x] for end in "sg" for x in "xy"}  # on the way back
    alone = removed(line, tmp_path, method="water-layer")[0]
    assert described(cli, line.segy() + line.segy(**second)[3600:])["sail_lines"] == 2
    assert cli("run", "in", "out", "--multiples", "m", "--method", "water-layer")[0] == 0
    assert all(relative_error(half, alone) < 0.05 for half in np.split(gpu_epsi.read("m").samples, 2))


@pytest.mark.slow
def test_a_crooked_2d_line(tmp_path):
    line = modelled(replace(SMALL, shots=70, shot_spacing=25, guns=(0,), streamers=(0,), bend=150, dips=(1, 0)))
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
    assert Kind.SCRAPS.value in summary["findings"] and summary["decisions"][0] == Nature.SAIL_LINE.value


@pytest.mark.slow
def test_a_wide_spread_is_solved_in_swaths(tmp_path, monkeypatch):
    line, sizes = modelled(replace(TINY, streamers=(-112.5, -37.5, 37.5, 112.5))), []
    predict = sail_window.predict_over_area
    monkeypatch.setattr(
        sail_window, "predict_over_area", lambda own, *more: sizes.append(len(own)) or predict(own, *more)
    )
    monkeypatch.setattr(outlook, "SWATH_BYTES", 1)
    assert line.attenuation(removed(line, tmp_path, method="water-layer")[0]).min() > 4 and sizes == [4, 4]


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
    assert status == 0 and "Resumed piece-0000" in messages and relative_error(gpu_epsi.read("out").samples, out) < 1e-6
    if MPIEXEC:
        subprocess.run([MPIEXEC, "-n", "2", *COMMAND, "run", "in", "shared", *flags], check=True, timeout=300)
        assert relative_error(gpu_epsi.read("shared").samples, out) < 1e-4
    assert "--max-memory allows" in cli("run", "in", "out", "--max-memory", "400M")[2]
    longer = replace(line, preset=replace(line.preset, shots=460), data=np.tile(line.data, (4, 1, 1, 1)))
    Path("in").write_bytes(longer.segy())
    assert json.loads(cli("info", "in", "--json")[1])["memory"]["cpu_bytes"] < 1.1 * memory["cpu_bytes"]


@pytest.mark.slow
def test_every_output_of_a_sail_line(cli):
    line = modelled(replace(TINY, shots=14))
    Path("in").write_bytes(line.segy())
    outputs = "--direct d --impulse-response g --reconstructed r --wavelet-out w --iterations 12"
    assert cli("run", "in", "out", *outputs.split())[0] == 0
    assert all(gpu_epsi.read(name).samples.any(axis=1).mean() > 0.8 for name in "dgr")
    assert len(gpu_epsi.read("r").samples) == 14 * 6
