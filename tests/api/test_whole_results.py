"""Results cover what was not recorded, and are as precise as their input."""

from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.backends.selfcheck import differences
from gpu_epsi.synthetic.modelling import score
from tests.conftest import raw_gather
from tests.cuda import standin
from tests.support import relative_error, slow, streamer

pytestmark = pytest.mark.usefixtures("no_audit")


@pytest.mark.parametrize("choices", [{}, {"gaps": "relinearize"}, {"method": "epsi"}])
def test_the_gap_on_both_sides_a_missing_shot_and_a_dead_channel(small, choices):
    data, primaries = (cube[:32, :32] for cube in small.cubes())
    shot, receiver = np.indices((32, 32))
    holes = [
        shot - receiver == 2,
        receiver - shot == 1,
        (shot == 15) & (receiver != 20),
        (receiver == 20) & (shot != 15),
    ]
    recorded = (np.abs(shot - receiver) > 2) & (shot != 15) & (receiver != 20)
    result = gpu_epsi.estimate_primaries(
        data, 0.004, 15, recorded=recorded, settings=Settings(iterations=45, **choices)
    )
    for hole in holes:
        assert score(result.direct[hole], primaries[hole]) > 8 and score(result.filled[hole], data[hole]) > 10
        assert result.impulse_response[hole].any(axis=1).all() and not result.primaries[hole].any()
    assert np.array_equal(result.filled[recorded], data[recorded])


def test_a_streamer_s_dead_traces_in_arrays_and_in_files(cli, small, short_windows):
    shot, receiver = streamer(70, 0, 15)
    data, primaries = small.traces(shot, receiver)
    dead = (shot - receiver < 2) | (shot == 50) | (shot - receiver == 9)
    cube = (data * ~dead[:, None]).reshape(70, 16, -1)
    result = gpu_epsi.estimate_primaries(
        cube, 0.004, 15, near_offset=0, shot_spacing=15, settings=Settings(iterations=30)
    )
    Path("in").write_bytes(small.segy(shot, receiver, data * ~dead[:, None]))
    assert cli("run", "in", "out", "--direct", "direct", "--iterations", 45)[0] == 0
    for direct in (result.direct.reshape(data.shape), gpu_epsi.read("direct").samples):
        assert all(score(direct[own], primaries[own]) > 8 for own in (dead, shot == 50))
    assert score(result.filled.reshape(data.shape)[dead], data[dead]) > 10


@pytest.mark.parametrize("shots", [30, 110])
def test_a_file_s_dead_traces_are_filled_on_both_sides_and_coded_as_live(cli, small, short_windows, shots):
    shot, receiver = streamer(shots, -12, 12)
    data, dead = small.traces(shot, receiver)[0], (np.abs(shot - receiver) < 2) | (shot == 25)
    stored = np.frombuffer(bytearray(small.segy(shot, receiver, data * ~dead[:, None])), np.uint8)
    stored[3600:].reshape(len(data), -1)[dead, 29] = 2
    Path("in").write_bytes(stored)
    assert cli("run", "in", "out", "--filled", "filled")[0] == 0
    filled = gpu_epsi.read("filled")
    assert np.array_equal(filled.samples[~dead], data[~dead]) and (filled.headers["kind"] == 1).all()
    for hole in (shot - receiver == 1, receiver - shot == 1, shot == 25):
        assert score(filled.samples[hole], data[hole]) > 10


def test_a_later_solve_appears_in_the_history_and_multigrid_needs_none(small):
    data = small.cubes()[0][:34, :34, :160]
    for choices, stages in (
        ({}, {"impulse response"}),
        ({"method": "srme"}, {"impulse response"}),
        ({"accelerate": "multigrid"}, set()),
    ):
        result = gpu_epsi.estimate_primaries(data, 0.004, 15, settings=Settings(iterations=20, **choices))
        before = result.history
        assert result.impulse_response.any() and result.direct.any() and result.history[: len(before)] == before
        assert {row.stage for row in result.history[len(before) :]} == stages
        assert (np.diff([row.gradient_steps for row in result.history]) > 0).all()


def multiples(data, geometry, **choices):
    return gpu_epsi.estimate_primaries(data, 0.004, **geometry, settings=Settings(**choices)).multiples


@pytest.mark.parametrize(
    ("kind", "choices"),
    [
        ("square", {"accelerate": "none", "iterations": 10}),
        ("square", {"method": "srme"}),
        ("towed", {}),
        ("raw gather", {}),
        slow("towed", {"gaps": "gauss-newton", "transform": "curvelet", "iterations": 24}),
        slow("towed", {"accelerate": "multigrid", "gaps": "radon"}),
    ],
)
def test_double_precision_is_double_throughout_and_is_the_reference_for_single(small, rng, kind, choices):
    data, geometry = {
        "square": (small.cubes()[0][:24, :24], {"dx": 15}),
        "towed": (
            small.traces(*streamer(24, 3, 20))[0].reshape(24, 18, -1),
            {"dx": 15, "near_offset": 45, "shot_spacing": 15},
        ),
        "raw gather": (raw_gather("platform").data.astype(np.float32), {"dx": 12.5, "near_offset": 125}),
    }[kind]
    nudged = data.astype(float) * (1 + 1e-12 * rng.standard_normal(data.shape))
    reference = multiples(data.astype(float), geometry, **choices)
    assert reference.dtype == float and 0 < relative_error(multiples(nudged, geometry, **choices), reference) < 1e-8
    assert relative_error(multiples(data, geometry, **choices), reference) < (0.02 if kind == "raw gather" else 5e-3)


def test_a_card_solves_in_double_precision_too(fake_cupy, small, monkeypatch):
    assert max(difference for _, difference in differences(select_backend("cuda", double=True)[0])) < 1e-5
    monkeypatch.setattr(standin.machine, "serial", True)
    data = small.traces(*streamer(16, 3, 16))[0].reshape(16, 14, -1).astype(float)
    geometry = {"dx": 15, "near_offset": 45, "shot_spacing": 15}
    on_card, on_cpu = (multiples(data, geometry, device=device, iterations=10) for device in ("cuda", "cpu"))
    assert on_cpu.any() and relative_error(on_card, on_cpu) < 1e-8


def test_a_file_of_doubles_is_solved_so(cli, small):
    data = small.cubes()[0][:24, :24].astype(float)
    np.save("in.npy", data)
    assert cli("run", "in.npy", "out.npy", "--dt", 0.004, "--receiver-spacing", 15)[0] == 0
    assert relative_error(data - np.load("out.npy"), multiples(data, {"dx": 15})) < 1e-12
