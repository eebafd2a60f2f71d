"""Quality on data from other modellers and from the field. These skip where the optional data are absent."""

import numpy as np
import pytest
import scipy.io
from scipy.ndimage import gaussian_filter
from scipy.signal import hilbert

import gpu_epsi
from gpu_epsi.synthetic.modelling import score
from tests.support import towed_mask

pytestmark = pytest.mark.reference


@pytest.mark.parametrize(
    ("name", "step", "floor"), [("salt", 0, 26), ("shallow", 0, 22.5), ("salt", 1, 26.5), ("shallow", 4, 16.5)]
)
def test_modelled_lines(reference, name, step, floor):
    line = np.load(reference / "lines" / f"{name}.npz")
    data, dx = line["data"], float(line["dx"])
    mask = towed_mask(len(data), 100 / dx, 1200 / dx, step) if step else np.ones(data.shape[:2], bool)
    result = gpu_epsi.estimate_primaries(data, line["dt"], dx, recorded=mask)
    assert score(result.primaries[mask], line["primaries"][mask].astype(np.float32)) > floor
    assert np.correlate(result.wavelet, line["wavelet"], "full").max() > 0.96 * np.linalg.norm(
        result.wavelet
    ) * np.linalg.norm(line["wavelet"])


@pytest.mark.slow
def test_imaging_finds_the_salt_and_drops_the_false_reflector(reference):
    line = np.load(reference / "lines" / "salt.npz")
    velocity, dz = line["velocity"], float(line["dz"])
    smooth = 1 / gaussian_filter(1 / velocity, (3, 8))
    floor, salt = ((velocity > speed).argmax(axis=1) for speed in (1520, 3000))
    times = np.cumsum(1 / smooth, axis=1)
    false = (times > 2 * np.take_along_axis(times, floor[:, None], 1)).argmax(axis=1)
    clear = np.flatnonzero(np.abs(false - salt) > 15)[10:-10]
    near = np.arange(-8, 9)

    def along(picture, horizon):
        return np.abs(np.take_along_axis(hilbert(picture), horizon[:, None] + near, 1)[clear].mean(axis=0))

    rtm, inverted = (
        gpu_epsi.image(line["data"], smooth, line["dt"], line["dx"], dz, method=method).image
        for method in ("rtm", "multiples")
    )
    assert all(abs(near[along(inverted, horizon).argmax()]) * dz <= 15 for horizon in (floor, salt))
    before, after = (along(picture, false).max() / along(picture, floor).max() for picture in (rtm, inverted))
    assert after < before / 2


def test_a_field_shot(reference, cli):
    path = reference / "field" / "ozdata.30"
    assert cli("run", path, "out", "--field", "--near-offset", 230.75, "--receiver-spacing", 25, "--far-first")[0] == 0
    before, after = (gpu_epsi.read(name).samples[::-1] for name in (path, "out"))
    time, travel = 0.004 * np.arange(1, 2176), (230.75 + 25 * np.arange(96))[:, None] / 1490
    late = time - np.hypot(2.55, travel)
    train, above = (late > 0) & (late < 0.6), (time > np.hypot(1.25, travel)) & (late < -0.1)
    assert np.linalg.norm(before[train]) > 2 * np.linalg.norm(after[train]) and score(after[above], before[above]) > 30


def test_multiples_are_found_in_a_field_shot_without_the_polish(reference):
    data = gpu_epsi.read(reference / "field" / "ozdata.30").samples[None, ::-1, :1100]
    settings = gpu_epsi.Settings(field=True, polish=False)
    result = gpu_epsi.estimate_primaries(data, 0.004, 25, near_offset=230.75, settings=settings)
    assert np.linalg.norm(result.primaries[..., 640:800]) < 0.97 * np.linalg.norm(data[..., 640:800])


@pytest.mark.parametrize(("method", "floor"), [("huber", 18.5), ("pattern", 12)])
def test_subtraction_of_a_weak_late_model(reference, method, floor):
    files = (scipy.io.loadmat(reference / "lens" / f"lens_{name}.mat") for name in ("p", "p0", "srme_m"))
    data, primaries, model = (next(value.T for key, value in file.items() if key[0] != "_") for file in files)
    assert (
        score(gpu_epsi.subtract(data, 0.5 * np.pad(model, ((0, 0), (2, 0)))[:, :-2], 0.004, method), primaries) > floor
    )


def test_odd_files(reference):
    shapes = {
        "segyio_stanzas-unknown-count.sgy": (6, 4),
        "segyio_trace-header-extension1.sgy": (6, 4),
        "su_sample.segy": (40, 256),
        "segyio_long.sgy": (3, 60000),
    }
    for path in [*(reference / "formats").iterdir(), *(reference / "field").iterdir()]:
        samples, expected = gpu_epsi.read(path).samples, path.with_name(path.name + ".npy")
        assert samples.shape == shapes.get(path.name, samples.shape)
        assert not expected.exists() or np.array_equal(samples, np.load(expected))
