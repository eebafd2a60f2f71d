"""The solver's own loop, and its operators."""

import json
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsqr

import gpu_epsi
from gpu_epsi import EpsiError, Settings, Solver
from gpu_epsi.synthetic.modelling import score
from tests.cuda.standin_arrays import traffic
from tests.support import adjoint_error, needed, relative_error, towed_mask

pylops = needed("pylops")
DT, DX = 0.004, 15.0


@pytest.fixture
def data(small):
    return small.cubes()[0][:24, :24, :160]


def solver_of(data, settings=(), **more):
    return Solver(data, DT, DX, settings=Settings(**{"accelerate": "none", **dict(settings)}), **more)


@pytest.mark.parametrize("choices", [{}, {"gaps": "relinearize"}, {"transform": "curvelet"}])
def test_it_is_the_product_s_own_loop(data, choices, monkeypatch):
    """A run takes finer stations, and goes past the ends, where it need not give the response."""
    monkeypatch.setattr("gpu_epsi.surfaces.choice.subdivisions", lambda *_: 1)
    recorded = np.abs(np.subtract(*np.indices((24, 24)))) >= 2 * ("gaps" in choices)
    settings = Settings(accelerate="none", iterations=None if "gaps" in choices else 30, **choices)
    expected = gpu_epsi.estimate_primaries(data, DT, DX, recorded=recorded, settings=settings)
    solver = Solver(data, DT, DX, recorded=recorded, settings=settings)
    states, result = list(solver), solver.result()
    assert result.history == expected.history and np.array_equal(result.multiples, expected.multiples)
    assert [(own.stage, own.gradient_steps, own.residual, own.l1_radius) for own in states] == [
        (row.stage, row.gradient_steps, row.residual, row.l1_norm) for row in result.history[-len(states) :]
    ]
    assert result.stop_reason == expected.stop_reason != "caller" and result.verdict == expected.verdict
    assert np.array_equal(result.impulse_response, states[-1].response)


def test_leaving_the_loop_and_taking_results_change_nothing(data):
    whole, solver = list(solver_of(data, {"iterations": 30})), solver_of(data, {"iterations": 30})
    states, results = [], []
    for _ in range(3):
        states += islice(solver, 2)
        results.append(solver.result())
        solver.operator @ states[-1].response.ravel()
    assert all(np.array_equal(ours.response, theirs.response) for ours, theirs in zip(states, whole, strict=True))
    assert results[0].stop_reason == "caller" and len(results[0].history) == 2
    assert np.array_equal(results[0].impulse_response, states[1].response)
    assert all(np.abs(state.response).sum() <= 1.001 * state.l1_radius for state in states)


def test_it_goes_on_to_a_lower_sigma_and_says_why_it_stopped(data):
    solver = solver_of(data, {"sigma": 0.3})
    first = list(solver)
    assert solver.stop_reason == solver.result().stop_reason == "sigma" and not list(solver)
    solver.sigma = 0.15
    second = list(solver)
    assert second[0].gradient_steps == first[-1].gradient_steps + 5 and second[-1].residual < 0.155 < first[-1].residual
    solver.sigma, solver.iterations = 0.0, second[-1].gradient_steps + 7
    assert list(solver)[-1].gradient_steps == solver.iterations and solver.stop_reason == "iterations"


def test_the_stall_rule_can_be_turned_off(data, rng):
    noisy = data + (0.5 * data.std() * rng.standard_normal(data.shape)).astype(np.float32)
    stalled, endless = (
        gpu_epsi.estimate_primaries(
            noisy, DT, DX, settings=Settings(accelerate="none", sigma=0, iterations=150, stall=own)
        )
        for own in (True, False)
    )
    assert (stalled.stop_reason, endless.stop_reason) == ("stalled", "iterations")
    assert stalled.history[-1].gradient_steps < endless.history[-1].gradient_steps == 150


@pytest.mark.parametrize(
    ("method", "reason"), [("srme", "iterations"), ("water-layer", "no iterations"), ("epsi", "sigma")]
)
def test_every_method_says_why_it_stopped(data, method, reason):
    result = gpu_epsi.estimate_primaries(data, DT, DX, settings=Settings(method=method, sigma=0.3))
    assert result.stop_reason == reason
    if method == "epsi":
        assert result.history[-1].l1_norm > result.history[0].l1_norm > 0


def test_a_checkpoint_goes_on_to_a_lower_sigma(data, tmp_path):
    last = list(solver_of(data, {"sigma": 0.3}, checkpoint=tmp_path))[-1]
    resumed, *later = solver_of(data, {"sigma": 0.15}, checkpoint=tmp_path)
    assert np.array_equal(resumed.response, last.response) and resumed.gradient_steps == last.gradient_steps
    assert later[0].residual < last.residual and later[-1].residual < 0.155
    with pytest.raises(EpsiError, match="different data"):
        solver_of(2 * data, checkpoint=tmp_path)


def test_so_does_the_command_s(data, cli):
    np.save("in.npy", data)

    def history(sigma):
        flags = "--dt", DT, "--receiver-spacing", DX, "--accelerate", "none", "--checkpoint", "saved", "--summary", "s"
        assert cli("run", "in.npy", "out.npy", *flags, "--sigma", sigma)[0] == 0
        summary = json.loads(Path("s").read_text())
        assert summary["stop_reason"] == "sigma" and summary["residual"] < 1.03 * sigma
        return summary["history"]

    first, lower = history(0.3), history(0.15)
    assert lower[: len(first)] == first != lower and history(0.3) == first


def test_every_grid_yields_its_states_and_its_operator(layers):
    data, primaries = (cube[:40, :40] for cube in layers.cubes())
    solver, levels = solver_of(data, {"accelerate": "multigrid"}), []
    for state in solver:
        levels.append(state.level)
        assert state.response.shape == solver.data.shape == (*[40 // state.level] * 2, 300)
        assert np.allclose(np.diff(solver.stations), DX * state.level)
        assert relative_error(solver.operator @ state.response.ravel(), solver.data) == pytest.approx(
            state.residual, abs=1e-4
        )
        if levels == [2] * 4:
            assert score(solver.result().primaries, primaries) > score(data, primaries) + 3
    result = solver.result()
    assert levels == sorted(levels, reverse=True) and set(levels) == {1, 2}
    assert np.array_equal(result.impulse_response, state.response) and len(result.history) == len(levels)


def test_a_warm_start_takes_up_where_another_solver_was(data):
    states = list(islice(solver_of(1e4 * data), 4))
    start = states[2]
    for given in (
        {"wavelet": start.wavelet},
        {"wavelet": start.wavelet[2:-9], "wavelet_start": start.wavelet_start + 2 * DT},
        {},
    ):
        warm = next(iter(solver_of(1e4 * data, response=start.response, **given)))
        assert warm.residual < min(start.residual, 1.3 * states[3].residual) and warm.gradient_steps == 5
    held = list(solver_of(1e4 * data, {"hold_wavelet": True, "iterations": 10}, wavelet=start.wavelet))
    assert np.allclose(held[-1].wavelet, start.wavelet, rtol=1e-5)


@pytest.mark.parametrize("gather", [False, True])
def test_the_operators_are_as_solved_in_the_input_s_units(data, rng, gather):
    data = 250.0 * (data[:1] if gather else data).astype(float)
    solver = solver_of(data)
    state = list(islice(solver, 3))[-1]
    by_response, by_wavelet, response = solver.operator, solver.wavelet_operator, state.response.ravel()
    assert relative_error(by_response @ response, solver.data) == pytest.approx(state.residual, abs=1e-10)
    assert relative_error(solver.data[0, -24:] if gather else solver.data, data) < 0.05
    for operator in (by_response, by_wavelet):
        x, y = (rng.standard_normal(size) for size in operator.shape[::-1])
        assert operator.dtype == float and adjoint_error(operator.matvec, operator.rmatvec, x, y) < 1e-10
    doubled = solver_of(data, {"hold_wavelet": True, "iterations": 1}, wavelet=2 * state.wavelet)
    next(iter(doubled))
    assert relative_error((doubled.operator - by_response) @ response, by_wavelet @ state.wavelet) < 1e-10
    before = by_response @ response
    next(iter(solver))
    assert np.array_equal(by_response @ response, before)
    primaries = by_wavelet @ state.wavelet
    assert relative_error(by_wavelet @ lsqr(by_wavelet, primaries, iter_lim=60)[0], primaries) < 0.01


def test_cupy_s_vectors_stay_on_the_card_and_compose(fake_cupy, data, rng):
    solver = solver_of(fake_cupy.asarray(data[:12, :12]), {"device": "cuda"})
    state = next(iter(solver))
    x = rng.standard_normal(12 * 12 * 160).astype(np.float32)
    doubling = pylops.FunctionOperator(lambda v: 2 * v, lambda v: 2 * v, len(x), len(x), dtype="float32")
    assert isinstance(state.response, fake_cupy.ndarray) and isinstance(state.wavelet, fake_cupy.ndarray)
    for operator in (solver.operator, gpu_epsi.linear_operator(data[:12, :12], DT, [1.0], device="cuda")):
        expected, there = operator.H @ (operator @ x), fake_cupy.asarray(x)
        traffic.clear()
        found = [(operator.H @ operator) @ there, (0.25 * operator.T @ (operator + operator) @ doubling) @ there]
        found.append((0.5 * doubling @ operator.H @ operator).matvec(there))
        assert type(expected) is np.ndarray and traffic["up"] + traffic["down"] < 0.01 * x.nbytes
        assert all(relative_error(own.get(), expected) < 1e-5 for own in found)
    assert (
        relative_error((solver.wavelet_operator @ state.wavelet).get(), solver.wavelet_operator @ state.wavelet.get())
        < 1e-6
    )


def test_a_transform_of_one_s_own(data):
    def last(transform, **more):
        return list(solver_of(data, {"iterations": 15}, transform=transform, **more))[-1]

    def across(function):
        return lambda x: function(x.reshape(data.shape), axes=(0, 1), norm="ortho").ravel()

    plain, identity = last(None), scipy.sparse.eye_array(data.size, dtype=np.float32)
    assert relative_error(last(identity).response, plain.response) < 0.05
    twice = scipy.sparse.vstack([identity, identity]) / np.sqrt(2)  # an analysis, by its shape
    assert relative_error(last(twice).response, plain.response) < 0.05
    cosines = LinearOperator((data.size,) * 2, across(scipy.fft.idctn), across(scipy.fft.dctn), dtype=np.float32)
    waves = LinearOperator((data.size,) * 2, across(scipy.fft.ifftn), across(scipy.fft.fftn), dtype=np.complex64)
    for transform in (cosines, waves, pylops.signalprocessing.DCT(data.shape, axes=(0, 1), dtype="float32").H):
        state = last(transform)
        assert state.residual < 0.5 and (state.response != 0).mean() > 2 * (plain.response != 0).mean()
    assert last(cosines, response=state.response, wavelet=state.wavelet).residual < 0.7 * state.residual


def test_more_scattering_terms_reach_the_gap_s_solver(data):
    recorded = np.abs(np.subtract(*np.indices((24, 24)))) >= 4
    fills = [
        solver_of(data, {"gaps": "relinearize", "iterations": 40, "scattering_terms": terms}, recorded=recorded)
        .result()
        .filled
        for terms in (2, 3, 6)
    ]
    assert 0 < relative_error(fills[1], fills[2]) < 0.5 * relative_error(fills[0], fills[2])


def test_a_streamer_is_solved_on_its_stations(small):
    data, primaries = small.traces(
        *np.broadcast_arrays(np.arange(20, 44)[:, None], np.arange(20, 44)[:, None] - np.arange(3, 20))
    )
    solver = Solver(data, DT, DX, near_offset=3 * DX, shot_spacing=DX, settings=Settings(iterations=45))
    state = list(solver)[-1]
    assert state.response.shape == (43, 43, 200) and state.response[np.eye(43, dtype=bool)].any()
    assert score(solver.result().primaries, primaries) > score(data, primaries) + 4
    assert towed_mask(43, 3, 19)[state.response.any(axis=2)].mean() < 0.5  # both sides, and the gap


@pytest.mark.parametrize(
    ("choices", "more", "message"),
    [
        ({"method": "srme", "accelerate": "auto"}, {}, "robust method"),
        ({}, {"response": np.zeros((12, 12, 160))}, "shape"),
        ({}, {"response": np.full((24, 24, 160), np.nan)}, "finite"),
        ({}, {"wavelet": np.ones(5)}, "wavelet_start"),
        ({}, {"wavelet": np.ones(5), "wavelet_start": 9.0}, "record length"),
        ({}, {"transform": np.eye(3)}, "numbers"),
        ({}, {"transform": "curvelet"}, "linear operator"),
        ({"hold_wavelet": True}, {}, "needs a wavelet"),
        ({"wavelet": [1.0]}, {"wavelet": [1.0]}, "not both"),
        ({"scattering_terms": 1}, {}, "scattering_terms"),
    ],
)
def test_bad_arguments_are_named(data, choices, more, message):
    with pytest.raises(EpsiError, match=message):
        solver_of(data, choices, **more)
