"""Guns, streamers and sail lines, from the coordinates."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from tests.sailing import TINY, modelled, removed
from tests.support import needed, relative_error


def described(cli, content):
    Path("in").write_bytes(content)
    info = json.loads(cli("info", "in", "--json")[1])
    assert not info["problems"]
    return info["geometry"]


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


def test_a_file_of_two_sail_lines_is_split_into_them(cli, tmp_path):
    line = modelled(TINY)
    second = line.headers(400j)
    assert described(cli, line.segy() + line.segy(**second)[3600:])["sail_lines"] == 2
    second |= {end + x: 2 * second[f"s{x}"].mean() - second[end + x] for end in "sg" for x in "xy"}  # on the way back
    alone = removed(line, tmp_path, method="water-layer")[0]
    assert described(cli, line.segy() + line.segy(**second)[3600:])["sail_lines"] == 2
    assert cli("run", "in", "out", "--multiples", "m", "--method", "water-layer")[0] == 0
    assert all(relative_error(half, alone) < 0.05 for half in np.split(gpu_epsi.read("m").samples, 2))
