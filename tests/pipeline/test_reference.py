"""Quality on data from other modellers and from the field. These skip where the optional data are absent."""

import contextlib
import warnings

import numpy as np
import pytest
import scipy.io
from scipy.ndimage import gaussian_filter
from scipy.signal import hilbert

import gpu_epsi
from gpu_epsi.synthetic.modelling import score
from tests.support import needed, ricker, towed_mask

obspy = needed("obspy")
segyio = needed("segyio")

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


@pytest.mark.parametrize(
    ("number", "near", "floor_time", "down"),
    [(20, 280.7, 0.34, 1.6), (30, 230.75, 1.3, 2), (32, 178, 0.1, 3.5), (33, 200, 0.116, 6)],
)
def test_field_shots_lose_multiples_and_keep_a_planted_primary(reference, number, near, floor_time, down):
    data = np.pad(gpu_epsi.read(reference / "field" / f"ozdata.{number}").samples[::-1], ((0, 0), (1, 0)))
    time, offsets = 0.004 * np.arange(data.shape[1]), near + 25 * np.arange(len(data))[:, None]
    mute = np.maximum(np.hypot(floor_time, offsets / 1150) + 0.125, np.hypot(1.8 * floor_time, offsets / 1490))
    weight = time * (time > mute) * (time < 2 * floor_time + 3)
    lag = time - np.hypot(2 * floor_time + 0.9, offsets / 2000)
    event = 2 * data[np.abs(lag) < 0.2].std() * ricker(lag, 30) * (weight > 0)
    plain, planted = (
        gpu_epsi.estimate_primaries(gather[None], 0.004, 25, near_offset=near).primaries[0]
        for gather in (data, data + event)
    )
    assert 20 * np.log10(np.linalg.norm(weight * data) / np.linalg.norm(weight * plain)) > down
    assert np.vdot(planted - plain, event) > 0.9 * np.vdot(event, event)


@pytest.mark.parametrize(("method", "floor"), [("huber", 18.5), ("pattern", 12)])
def test_subtraction_of_a_weak_late_model(reference, method, floor):
    files = (scipy.io.loadmat(reference / "lens" / f"lens_{name}.mat") for name in ("p", "p0", "srme_m"))
    data, primaries, model = (next(value.T for key, value in file.items() if key[0] != "_") for file in files)
    assert (
        score(gpu_epsi.subtract(data, 0.5 * np.pad(model, ((0, 0), (2, 0)))[:, :-2], 0.004, method), primaries) > floor
    )


def test_subtraction_on_the_pluto_section(reference):
    data, model = (np.load(reference / "pluto.npz")[name].astype("f4") for name in ("data", "model"))
    first = np.abs(model) > 0.3 * np.abs(model[:, :300]).max(axis=1, keepdims=True)
    first[:, 300:] = False
    assert data[first].std() > 5 * gpu_epsi.subtract(data, model, 0.008)[first].std()


def test_radon_keeps_the_flat_events_of_a_field_gather(reference, cli):
    assert cli("radon", reference / "field/gom_cdp_nmo.su", "out")[0] == 0
    before, after = (gpu_epsi.read(path).samples for path in (reference / "field/gom_cdp_nmo.su", "out"))
    early, late = before[:50, 450:880].sum(axis=0), np.s_[:, 930:1300]
    assert (
        after[:50, 450:880].sum(axis=0) @ early > 0.9 * early @ early and after[late].std() < 0.5 * before[late].std()
    )


def _by_another_library(path):
    if path.suffix == ".npy":
        return np.load(path)
    if path.with_name(path.name + ".npy").exists():  # ObsPy's own expected values
        return np.load(path.with_name(path.name + ".npy"))
    for opener in (segyio.open, segyio.su.open):
        for endian in ("big", "little"):
            with contextlib.suppress(RuntimeError, OSError, IndexError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                with opener(path, ignore_geometry=True, endian=endian) as file:
                    return file.trace.raw[:]
    return np.array([trace.data for trace in obspy.read(path)])


def test_odd_files(reference):
    misread_by_others = {"segyio_stanzas-unknown-count.sgy": (6, 4), "segyio_trace-header-extension1.sgy": (6, 4)}
    field = [path for path in (reference / "field").iterdir() if path.suffix != ".npz"]
    paths = [*(reference / "formats").iterdir(), *field]
    for path in paths:
        samples = gpu_epsi.read(path).samples
        if path.name in misread_by_others:
            assert samples.shape == misread_by_others[path.name]
        else:
            assert np.array_equal(samples, np.atleast_2d(_by_another_library(path))), path.name
    assert len(paths) > 20
