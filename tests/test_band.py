"""Long streamer lines, which are held and solved as a band."""

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.operators.band_solve import Spans, divide_banded
from gpu_epsi.pipeline import on_band, outlook
from gpu_epsi.synthetic.modelling import score
from tests.support import relative_error, slow, streamer, write_streamer


@pytest.mark.parametrize(("count", "reach"), [(20, 30), (131, 17), (100, 0), (200, 130)])
def test_the_banded_division_is_the_dense_one(backend, rng, count, reach):
    apart, shots = np.abs(np.subtract.outer(*[np.arange(count)] * 2)), np.arange(3, count, 7)
    band = (rng.standard_normal((2, count, count)) + 1j * rng.standard_normal((2, count, count))) * (apart <= reach)
    matrix = np.eye(count) + band / np.sqrt(16 * (reach + 1))
    for beyond in (count, 9):
        rows, spans = backend.upload(band[:, shots]), Spans(shots - reach, shots - 11, shots + beyond)
        divide_banded(backend, rows, backend.upload(matrix.copy()), reach, spans)
        for row, shot in enumerate(shots):
            end = min(-(-(shot + beyond) // 24) * 24, count)
            expected = np.linalg.solve(matrix[:, :end, :end].swapaxes(1, 2), band[:, shot, :end, None])[..., 0]
            wanted = slice(max(shot - 11, 0), end)
            assert relative_error(backend.download(rows)[:, row, wanted], expected[:, wanted]) < 1e-5


@pytest.mark.parametrize("case", ["towed", *map(slow, ["split", "pushed", "every third shot", "noisy", "radon"])])
def test_with_one_wavelet_a_band_scores_as_the_squares_do(cli, small, rng, tmp_path, monkeypatch, case):
    shot, receiver = streamer(80 if case == "every third shot" else 230, 3, 22, 3 if case == "every third shot" else 1)
    if case in ("pushed", "split"):
        shot, receiver = (
            np.r_[(own,) * (case == "split") + (other,)]
            for own, other in ((shot, shot), (receiver, 2 * shot - receiver))
        )
    data, truth = small.traces(shot, receiver)
    noise = (case == "noisy") * 0.15 * data.std() * rng.standard_normal(data.shape, np.float32)
    (tmp_path / "in").write_bytes(small.segy(shot, receiver, data + noise))
    solved, solve, flags = [], on_band.band_multiples, ["--gaps", "radon"] * (case == "radon")
    monkeypatch.setattr(on_band, "band_multiples", lambda *given: solved.append(1) or solve(*given))
    assert cli("run", "in", "polished", "--reconstructed", "near", *flags)[0] == 0 and solved
    # How far the polish is held back depends on which shots are planted, so the two solves are compared before it.
    assert cli("run", "in", "band", "--no-polish", "--wavelet-out", "q", *flags)[0] == 0
    solved.clear()
    monkeypatch.setattr(outlook, "WIDEST_BAND", 1e-3)
    assert cli("run", "in", "squares", "--no-polish", "--wavelet-in", "q", *flags)[0] == 0 and not solved
    polished, band, squares = (
        score(gpu_epsi.read(name).samples - noise, truth) for name in ("polished", "band", "squares")
    )
    assert band > squares - 0.3 and min(band, polished) > score(data, truth) + 8, (polished, band, squares)
    assert gpu_epsi.read("near").samples.any(axis=1).all()


def test_each_shot_is_solved_once_and_no_seam_shows(cli, small, monkeypatch):
    truth, solved, solve = write_streamer(small, "in", 900)[1], [], on_band.band_multiples
    monkeypatch.setattr(on_band, "band_multiples", lambda *given: solved.append(len(given[2])) or solve(*given))
    assert cli("run", "in", "out")[0] == 0
    assert len(solved) >= 5 and sum(solved) < 1.12 * 900, "but for the handovers, and two short trials"
    by_shot = np.linalg.norm((gpu_epsi.read("out").samples - truth).reshape(900, -1), axis=1)[25:-10]
    assert by_shot.max() < 1.5 * np.median(by_shot) and score(gpu_epsi.read("out").samples, truth) > 20


@pytest.mark.slow
def test_the_response_can_still_be_asked_for_afterwards(cli, small):
    data, truth = write_streamer(small, "in", 170, far=12)
    for more in ([], ["--direct", "modelled"]):
        assert cli("run", "in", "out", "--checkpoint", "saved", "--iterations", 30, *more)[0] == 0
    shots, settings = data.reshape(170, 10, -1), gpu_epsi.Settings(iterations=20)
    result = gpu_epsi.estimate_primaries(shots, 0.004, 15, near_offset=45, shot_spacing=15, settings=settings)
    assert min(score(result.direct.reshape(truth.shape), truth), score(gpu_epsi.read("modelled").samples, truth)) > 7
