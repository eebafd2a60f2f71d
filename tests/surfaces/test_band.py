"""Long streamer lines, which are held and solved as a band."""

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi.operators import band_solve
from gpu_epsi.pipeline import products
from gpu_epsi.synthetic.modelling import score
from tests.support import slow, streamer, write_streamer


@pytest.fixture(autouse=True)
def never_flat(monkeypatch):
    """The small line's folds are so gentle that each gather would be solved alone."""
    monkeypatch.setattr("gpu_epsi.surfaces.choice._is_flat", lambda *_: False)


@pytest.mark.parametrize("stations", [70, slow(230)])
@pytest.mark.parametrize("case", ["towed", "split", "pushed", "every third shot", "noisy", "radon"])
def test_with_one_wavelet_a_band_scores_as_the_squares_do(cli, small, rng, tmp_path, monkeypatch, case, stations):
    step = 3 if case == "every third shot" else 1
    shot, receiver = streamer(stations // step, 3, 22, step)
    if case in ("pushed", "split"):
        shot, receiver = (
            np.r_[(own,) * (case == "split") + (other,)]
            for own, other in ((shot, shot), (receiver, 2 * shot - receiver))
        )
    data, truth = small.traces(shot, receiver)
    noise = (case == "noisy") * 0.15 * data.std() * rng.standard_normal(data.shape, np.float32)
    (tmp_path / "in").write_bytes(small.segy(shot, receiver, data + noise))
    flags = ["--gaps", "radon"] if case == "radon" else []
    assert cli("run", "in", "polished", "--reconstructed", "near", "--wavelet-out", "q", *flags)[0] == 0
    # How far the filters are held back depends on which shots are planted, so the two solves are compared without them.
    flags += ["--no-polish", "--wavelet-in", "q"]
    assert cli("run", "in", "band", *flags)[0] == 0
    monkeypatch.setattr(band_solve, "DENSE", 0)
    assert cli("run", "in", "squares", *flags)[0] == 0
    assert not np.array_equal(*(gpu_epsi.read(name).samples for name in ("band", "squares"))), "two different solves"
    polished, band, squares = (
        score(gpu_epsi.read(name).samples - noise, truth) for name in ("polished", "band", "squares")
    )
    assert band > squares - 0.3 and min(band, polished) > score(data, truth) + 8, (polished, band, squares)
    assert gpu_epsi.read("near").samples.any(axis=1).all()


def test_each_shot_is_solved_once_and_no_seam_shows(cli, small, monkeypatch):
    truth, solved, separate = write_streamer(small, "in", 900)[1], [], products.separate

    def counted(window, *rest):
        solved.append(len(np.unique(window.geometry.shot[window.wanted])))
        return separate(window, *rest)

    monkeypatch.setattr(products, "separate", counted)
    assert cli("run", "in", "out")[0] == 0
    assert len(solved) >= 5 and sum(solved) < 1.12 * 900, "but for the handovers"
    by_shot = np.linalg.norm((gpu_epsi.read("out").samples - truth).reshape(900, -1), axis=1)[25:-10]
    assert by_shot.max() < 1.5 * np.median(by_shot) and score(gpu_epsi.read("out").samples, truth) > 20


@pytest.mark.parametrize("count", [36, slow(170)])
def test_the_response_can_still_be_asked_for_afterwards(cli, small, count):
    data, truth = write_streamer(small, "in", count, far=12)
    for more in ([], ["--direct", "modelled"]):
        assert cli("run", "in", "out", "--checkpoint", "saved", "--iterations", 30, *more)[0] == 0
    shots, settings = data.reshape(count, 10, -1), gpu_epsi.Settings(iterations=20)
    result = gpu_epsi.estimate_primaries(shots, 0.004, 15, near_offset=45, shot_spacing=15, settings=settings)
    assert min(score(result.direct.reshape(truth.shape), truth), score(gpu_epsi.read("modelled").samples, truth)) > 7
