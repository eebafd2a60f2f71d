"""The sea floor as a surface, and the Radon fill, on the tests of Guitton (2005) and on known floors."""

import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gpu_epsi.seafloor.gridding import fit_grid
from gpu_epsi.synthetic.relief import RELIEF_PRESETS
from gpu_epsi.synthetic.sail import HEADING, ORIGIN
from tests.sailing import TINY, modelled


def passes(seed):
    """Ten times over one hill, with a drift and spikes."""
    x = np.concatenate([np.arange(100.0)[:: (-1) ** turn] for turn in range(10)])
    drift = 0.3 * (-1) ** (np.arange(1000) // 100)
    depths = 20 * np.sin(np.pi * x / 99) + drift
    depths[np.random.default_rng(seed).permutation(1000)[:10]] += 20
    return x, depths, drift, 20 * np.sin(np.pi * np.arange(100) / 99)


def gridded(cli, text, *flags):
    Path("in").write_bytes(text if isinstance(text, bytes) else text.encode())
    status, _, messages = cli("seafloor", "in", "out.npz", *flags)
    assert status == 0, messages
    return dict(np.load("out.npz"))


def table(*columns, separator=","):
    return "\n".join(separator.join(f"{value:.7f}" for value in row) for row in zip(*columns))


@pytest.mark.parametrize("seed", range(3))
def test_huber_with_a_drift_removes_spikes_and_tracks(cli, seed):
    x, depths, drift, true = passes(seed)
    assert np.std(fit_grid(x + 0j, depths, 1, np.inf, 0.0).surface.depth[:, 0] - true) > 0.4
    robust = fit_grid(x + 0j, depths, 1, 0.1, 1.0)
    assert np.std(robust.surface.depth[:, 0] - true) < 0.07 and np.corrcoef(robust.drift, drift)[0, 1] > 0.9
    found = gridded(cli, table(x, 0 * x, depths), "--cell", 1, "--plot", "p.png")
    assert np.std(found["depth"][:, 0] - true) < 0.07 and np.corrcoef(found["drift"], drift)[0, 1] > 0.9
    assert found["version"] == 1 and Path("p.png").read_bytes().startswith(b"\x89PNG")


def survey_tracks(rng):
    line, along = np.divmod(np.arange(6000), 200)
    x, y = 10.0 * np.where(line % 2, 199 - along, along), 50.0 * line + rng.normal(0, 3, 6000)

    def floor(x, y):
        return 120 + 0.01 * x + 9 * np.sin(x / 260) * np.cos(y / 310)

    depths = floor(x, y) + 0.3 * (-1) ** line + rng.normal(0, 0.05, 6000) + 25 * (rng.random(6000) < 0.01)
    return x, y, depths, floor


def test_tracks_and_spikes_leave_a_map(cli, rng):
    x, y, depths, floor = survey_tracks(rng)
    found = gridded(cli, "x,y,depth\n" + table(x, y, depths), "--cell", 40, "--plot", "p.pdf")
    error = (found["depth"] - floor(found["x"][:, None], found["y"]))[1:-1, 1:-1]
    assert np.std(error) < 0.15 and np.abs(error).max() < 0.8 and found["sounded"].all()


def test_tables_as_people_save_them(cli, rng):
    x, y, depths = (column[:600] for column in survey_tracks(rng)[:3])
    plain = gridded(cli, table(x, y, depths))
    for text in (
        "\ufeffDepth (m);Northing;Easting\r\n" + table(depths, y, x, separator=";").replace(".", ","),
        "Survey of 2019\nx\ty\tdepth (ft)\n" + table(x, y, depths / 0.3048, separator="\t"),
        gzip.compress(table(x, y, depths).encode()),
        table(x, y, depths, separator=" ").encode("utf-16"),
    ):
        assert np.abs(gridded(cli, text)["depth"] - plain["depth"]).max() < 0.1
    found = gridded(cli, "lon,lat,depth\n" + table(3 + x / 55_800, 60 + y / 111_412, depths))
    assert np.ptp(found["x"]) == pytest.approx(np.ptp(plain["x"]), rel=0.03) and "sterea" in str(found["projection"])
    assert gridded(cli, "5,7,80.5")["depth"].tolist() == [[80.5]]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("x,y,depth\n", [], "no rows"),
        ("1,2\n3,4\n5,7", [], "2 columns"),
        ("1,2,30\n3,4,nan\n5,6,31", [], "Line 2"),
        ("1,2,30\n3,4,-1e30\n5,6,31", [], "Line 2"),
        ("0,0,30\n9000,9000,31", ["--cell", 0.1], "larger --cell"),
        ("0,0,30\n9,9,31", ["--cell", -1], "positive"),
    ],
)
def test_bad_tables(cli, text, flags, message):
    Path("in").write_text(text)
    status, _, error = cli("seafloor", "in", "out.npz", *flags)
    assert status == 1 and message in error and [path.name for path in Path().iterdir()] == ["in"]


@pytest.mark.parametrize("depths", ["true", "none", "wrong"])
def test_the_floor_under_a_sail_line(cli, depths):
    line = modelled(replace(TINY, shots=40, water_depth=200, samples=260))
    found = gridded(cli, line.segy(**{} if depths == "true" else {"water_depth": 9000 * (depths == "wrong")}))
    true, near = line.preset.floor((found["x"][:, None] + 1j * found["y"] - ORIGIN) / HEADING), found["sounded"]
    assert np.ptp(true[near]) > 15 and np.abs(found["depth"] - true)[near].max() < 3


def test_the_floor_under_a_2d_line_and_one_gather(cli, canyon, platform):
    found = gridded(cli, canyon.segy(depths=False), "--plot", "p.png")
    assert np.median(np.abs(found["depth"][:, 0] - RELIEF_PRESETS["canyon"].floor(found["x"] - 10_000))) < 4
    assert gridded(cli, platform.segy(depths=False))["depth"] == pytest.approx(85, abs=3)


def test_a_narrow_channel_keeps_its_depth_and_a_wild_fix_is_left_out(cli):
    along = 10.0 * np.arange(200)
    x, y, depths = 431_000 + 0.8 * along, 6_712_000 + 0.6 * along, 100 + 30 * np.exp(-(((along - 1000) / 60) ** 2))
    x[17] = y[17] = 0
    found = gridded(cli, "x,y,depth\n" + table(x, y, depths))
    assert found["depth"][found["sounded"]].max() > 124 and found["x"].min() > 430_000
