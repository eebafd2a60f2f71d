"""A primary on a multiple: the wavelet's scale by sparsity, a held wavelet, and no wrap-round."""

from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.findings import Kind
from gpu_epsi.prediction.epsi.sparsity import sparsest_filter
from gpu_epsi.synthetic.modelling import score
from tests.earths import DT, DX, START, two_reflectors
from tests.properties import given, st
from tests.scenes import CPU
from tests.support import relative_error, ricker, slow

OVERLAPS = {
    "apart": (-0.11, 0.1),
    "just behind": (0.016, 0.1),
    "on it": (0.0, -0.12),
    "opposed": (0.012, -0.1, 0.2),
}
CANCELLING = (0.0, 0.122)


def solved(data, **choices):
    return gpu_epsi.estimate_primaries(data, DT, DX, settings=Settings(**choices))


@pytest.mark.parametrize("earth", OVERLAPS)
@pytest.mark.parametrize("accelerate", ["auto", slow("none"), slow("multigrid")])
def test_a_primary_on_a_multiple_is_kept_and_the_wavelet_has_its_true_size(earth, accelerate):
    data, primaries, wavelet = two_reflectors(*OVERLAPS[earth])
    result = solved(data, accelerate=accelerate)
    found = np.interp(
        START + DT * np.arange(31), result.wavelet_start + DT * np.arange(len(result.wavelet)), result.wavelet
    )
    assert score(result.primaries, primaries) > 24 and relative_error(found, wavelet) < 0.15


@pytest.mark.usefixtures("no_audit")
@pytest.mark.parametrize(("earth", "gain"), [((-0.073, -0.14, 0.28, 16), 9), ((-0.017, -0.2, 0.29, 22), 0)])
def test_a_stronger_primary_just_ahead_of_the_multiple_is_not_taken_for_it(earth, gain):
    data, primaries, _ = two_reflectors(*earth, stations=40)
    assert score(solved(data).primaries, primaries) >= score(data, primaries) + gain


def test_lassos_on_all_gathers_start_again_from_a_sparser_wavelet():
    data, primaries, _ = two_reflectors(0.008, 0.15, stations=32)
    result = solved(data, accelerate="none")
    assert result.history[-1].stage == "sparser wavelet"
    assert score(result.primaries, primaries) > max(20, score(solved(data, method="srme").primaries, primaries) + 8)


@pytest.mark.usefixtures("no_audit")
def test_a_run_that_stops_after_starting_again_resumes_to_the_same_result(tmp_path):
    def stop(_, stage):
        if stage == "sparser wavelet":
            raise KeyboardInterrupt

    np.save(source := tmp_path / "in.npy", two_reflectors(0.008, 0.15, stations=32)[0])
    flags = {"dt": DT, "receiver_spacing": DX, "settings": Settings(accelerate="none")}
    whole = gpu_epsi.run(source, tmp_path / "whole.npy", **flags)
    with pytest.raises(KeyboardInterrupt):
        gpu_epsi.run(source, tmp_path / "out.npy", checkpoint=tmp_path / "saved", progress=stop, **flags)
    resumed = gpu_epsi.run(source, tmp_path / "out.npy", checkpoint=tmp_path / "saved", **flags)
    assert resumed["gradient_steps"] == whole["gradient_steps"]
    assert relative_error(np.load(tmp_path / "out.npy"), np.load(tmp_path / "whole.npy")) < 1e-3


@pytest.mark.parametrize("contrast", [0.1, 0.122, 0.15, 0.2])
def test_where_a_primary_cancels_the_multiple_there_is_no_harm_and_no_false_comfort(contrast):
    data, primaries, _ = two_reflectors(0.0, contrast, floor=0.12, stations=40)
    result = solved(data)
    assert score(result.primaries, primaries) >= score(data, primaries)
    assert score(result.primaries, primaries) > 20 or result.verdict != "good"


def test_the_verdict_says_when_the_data_do_not_fix_the_wavelet():
    data = two_reflectors(*OVERLAPS["on it"])[0]
    assert Kind.AMBIGUOUS.value not in solved(data).reasons
    result = solved(two_reflectors(0.0, 0.26, floor=0.2, stations=40)[0])
    assert Kind.AMBIGUOUS.value in result.reasons and result.verdict != "good"


@pytest.mark.parametrize(
    ("earth", "choices"),
    [(earth, {}) for earth in [*OVERLAPS.values(), CANCELLING]]
    + [(CANCELLING, own) for own in ({"accelerate": "none"}, {"accelerate": "multigrid"}, {"method": "epsi"})],
)
def test_a_held_wavelet_keeps_its_amplitude(earth, choices):
    data, primaries, wavelet = two_reflectors(*earth, stations=32 if choices else 48)
    result = solved(data, wavelet=wavelet, wavelet_start=START, hold_wavelet=True, **choices)
    assert np.allclose(result.wavelet, wavelet, atol=1e-6) and result.wavelet_start == pytest.approx(START)
    assert score(result.primaries, primaries) > (20 if choices else 26)


def test_no_filter_mends_a_held_wavelet_and_a_wrong_one_does_no_harm():
    data, primaries, wavelet = two_reflectors(*OVERLAPS["apart"])
    doubled, turned = (solved(data, wavelet=own * wavelet, wavelet_start=START, hold_wavelet=True) for own in (2, -1))
    assert np.linalg.norm(doubled.multiples) / np.linalg.norm(data - primaries) == pytest.approx(0.5, abs=0.1)
    assert not turned.multiples.any() and Kind.HELD_IN_VAIN.value in turned.reasons


def test_the_command_holds_the_wavelet_that_a_run_wrote(cli, small):
    shot, receiver = np.indices((32, 32)).reshape(2, -1)
    Path("in").write_bytes(small.segy(shot, receiver, 1e3 * small.traces(shot, receiver)[0]))
    assert cli("run", "in", "a", "--wavelet-out", "q", "--multiples", "m")[0] == 0
    assert (
        cli("run", "in", "b", "--wavelet-in", "q", "--hold-wavelet", "--wavelet-out", "r", "--multiples", "n")[0] == 0
    )
    assert np.allclose(np.loadtxt("q"), np.loadtxt("r"), rtol=1e-4, atol=1e-3)
    assert relative_error(gpu_epsi.read("n").samples, gpu_epsi.read("m").samples) < 0.1
    status, _, said = cli("run", "in", "c", "--hold-wavelet")
    assert status == 1 and "--wavelet-in" in said


@given(st.floats(0.8, 1.25), st.floats(-1, 1), st.floats(1e-6, 1e6))
def test_the_sparsest_scale_ignores_a_primary_on_the_strongest_multiple(error, primary, unit):
    time = DT * np.arange(300)
    multiples = sum((-0.7) ** order * ricker(time - 0.2 * order, 25) for order in range(2, 6))[None]
    data = multiples + ricker(time - 0.2, 25) + 0.3 * primary * ricker(time - 0.4, 25)
    arrays = (CPU.upload(own) for own in (unit * data, unit * error * multiples, np.ones(data.shape)))
    assert error * sparsest_filter(CPU, *arrays, np.zeros(1, int), 12)[0] == pytest.approx(1, abs=0.03)


def test_nothing_wraps_round_into_the_response():
    """The records end among strong multiples, which would come round to the times between the primaries."""
    data = two_reflectors(-0.1, 0.2, floor=0.3, stations=32, samples=170)[0]
    solvers = [
        gpu_epsi.Solver(data, DT, DX, settings=Settings(accelerate="none", iterations=20, padding=own))
        for own in (None, 3)
    ]
    plain, padded = (list(solver)[-1] for solver in solvers)
    assert relative_error(plain.response, padded.response) < 0.03
    spike = np.zeros(data.shape, np.float32)
    spike[16, 16, -3] = 1  # its multiples all lie beyond the records' end
    early = (solvers[0].operator @ spike.ravel()).reshape(data.shape)[..., :-30]
    assert np.abs(early).max() < 0.07 * np.abs(data).max()
