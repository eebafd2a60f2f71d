"""The velocity stack, the Radon filter and the lowest frequencies, against events whose times are exact."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings
from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.files.velocities import read_velocities
from gpu_epsi.operators.parabolas import ParabolicRadon
from gpu_epsi.operators.radon import HyperbolicRadon
from gpu_epsi.operators.semblance import picked, semblance
from gpu_epsi.pipeline import moveout_filter, subtraction
from gpu_epsi.subtraction import residual_radon
from gpu_epsi.synthetic.events import DT, HYPERBOLAS, corrected_gather, event, hyperbolas, linear_noise
from gpu_epsi.synthetic.low_cut import DIVING, LowCutLine
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from tests.conftest import raw_gather
from tests.segy import encode
from tests.support import adjoint_error, into, relative_error, ricker

OFFSETS, VELOCITIES = 50 + 25.0 * np.arange(48), np.linspace(1400, 3200, 46)
CLEAN = hyperbolas(OFFSETS)
TABLE = "\n".join(f"{time},{speed}" for time, speed, _ in HYPERBOLAS)


def stack(gather, **choices):
    return gpu_epsi.velocity_stack(gather, dt=DT, offsets=OFFSETS, velocities=VELOCITIES, **choices)


def test_both_radon_operators_pass_the_dot_test_and_put_an_event_at_its_time(rng):
    backend, offsets = CpuBackend(double=True), np.arange(1.0, 9)
    parabolic = ParabolicRadon(backend, offsets, np.array([-4.0, 0, 30]), 60, 0.45)
    hyperbolic, padded = HyperbolicRadon(backend, np.outer(offsets, [1, 2, 5]), 60, start=7), parabolic.padded
    for radon, model, data in ((parabolic, (padded, 3, 2), (padded, 8, 2)), (hyperbolic, (3, 60, 2), (8, 60, 2))):
        maps = into(radon.forward, data), into(radon.adjoint, model)
        assert adjoint_error(*maps, rng.standard_normal(model), rng.standard_normal(data)) < 1e-11
    pulse, time = np.zeros((padded, 3, 1)), np.arange(padded)[:, None]
    pulse[:, 2] = ricker(time - 20, 0.1)
    expected = ricker(time - 20 - 30 * (offsets / 8) ** 2, 0.1)
    assert relative_error(into(parabolic.forward, (padded, 8, 1))(pulse), expected) < 1e-4
    spike = (np.arange(180) == 143).reshape(3, 60, 1) * 1.0
    assert into(hyperbolic.forward, (8, 60, 1))(spike)[7].argmax() == 50 - 7


@pytest.mark.parametrize("seed", range(2))
def test_spikes_hardly_move_the_stack(seed):
    rng, clean = np.random.default_rng(seed), stack(CLEAN)
    for time, speed, size in HYPERBOLAS:
        column = np.sign(size) * clean[:, round(time / DT)]
        assert VELOCITIES[column.argmax()] == pytest.approx(speed, rel=0.035)
    spiky = CLEAN + 40 * (rng.random(CLEAN.shape) < 0.002) * rng.choice([-1, 1], CLEAN.shape)
    assert score(stack(spiky), clean) > 12 and score(stack(spiky, misfit="l2"), clean) < 0


@pytest.mark.parametrize("remedy", ["filter", "model"])
@pytest.mark.parametrize(
    "noise", [linear_noise(OFFSETS), 3 * event(0.1 + OFFSETS / 1250, 375, 18)], ids=["astern", "slow"]
)
def test_a_strong_linear_event_is_kept_out_of_the_stack(remedy, noise):
    clean = stack(CLEAN)
    assert score(stack(CLEAN + noise, coherent_noise=remedy), clean) > score(stack(CLEAN + noise), clean) + 4


def test_the_velocity_command_is_the_call(cli):
    Path("in").write_bytes(encode(CLEAN[::-1], offset=-OFFSETS[::-1], record=1, channel=np.arange(48)))
    assert cli("velocity", "in", "out.npy", "--velocities", 1400, 3200, 46, "--plot", "p.png")[0] == 0
    assert relative_error(np.load("out.npy"), stack(CLEAN)) < 0.02 and Path("p.png").stat().st_size > 10_000
    Path("in").write_bytes(encode(CLEAN[:, 25:], offset=OFFSETS, record=1, delay=100))
    assert cli("velocity", "in", "out.npy", "--velocities", 1400, 3200, 46)[0] == 0
    assert relative_error(np.load("out.npy"), stack(CLEAN)[:, 25:]) < 0.15
    assert "--velocities takes" in cli("velocity", "in", "out.npy", "--velocities", 3000, 1400, 9)[2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gather": CLEAN.T}, "first axis seems to be time"),
        ({"gather": CLEAN * np.nan}, "NaN"),
        ({"velocities": VELOCITIES / 1000}, "metres a second"),
        ({"offsets": None}, "Give offsets"),
        ({"dt": 4}, "seconds"),
        ({"misfit": "l1"}, "huber, l2"),
    ],
)
def test_bad_arguments_of_the_stack(change, message):
    with pytest.raises(gpu_epsi.EpsiError, match=message):
        gpu_epsi.velocity_stack(**{"gather": CLEAN, "dt": DT, "offsets": OFFSETS, "velocities": VELOCITIES} | change)
    assert not stack(0 * CLEAN).any()


def test_picks_follow_the_primaries():
    gather = CLEAN.astype("f4")
    velocity = picked(semblance(host_backend(), gather, OFFSETS, DT, 0.04), DT, 0.04, 0.28, 1490)
    assert [velocity[round(time / DT)] for time, *_ in HYPERBOLAS] == pytest.approx(
        [v for _, v, _ in HYPERBOLAS], rel=0.08
    )


def as_midpoint_gathers(samples, offsets, count):
    content = bytearray(
        encode(np.tile(samples, (count, 1)), offset=np.tile(offsets, count), record=np.arange(count * len(offsets)))
    )
    traces = np.frombuffer(content, np.uint8, offset=3600).reshape(count * len(offsets), -1)
    traces[:, 23] = 7 + np.arange(len(traces)) // len(offsets)
    return bytes(content)


@pytest.mark.parametrize("count", [1, 3])
def test_radon_cleans_corrected_gathers_with_no_flags(cli, count):
    offsets = 100 + 25.0 * np.arange(64)
    primaries, multiples = corrected_gather(offsets, 450, seed=count)
    mute = np.arange(450) > offsets[:, None] / 20
    Path("in").write_bytes(as_midpoint_gathers((primaries + multiples) * mute, offsets, count))
    status, _, messages = cli("radon", "in", "out")
    assert status == 0 and "gpu-epsi:" not in messages
    for found in gpu_epsi.read("out").samples.reshape(count, 64, -1):
        assert score(found, primaries * mute) > 17 and not found[~mute].any()
        assert np.vdot(found, primaries) > 0.97 * np.vdot(primaries * mute, primaries)


def test_radon_holds_back_where_its_cut_would_take_primaries(cli, monkeypatch):
    offsets = 100 + 25.0 * np.arange(64)
    primaries, multiples = corrected_gather(offsets, 450)
    Path("in").write_bytes(as_midpoint_gathers(primaries + multiples, offsets, 1))

    def kept():
        return np.vdot(gpu_epsi.read("out").samples, primaries) / np.vdot(primaries, primaries)

    assert "would have taken primaries" in cli("radon", "in", "out", "--cut", 0.002)[2] and kept() > 0.88
    monkeypatch.setattr(moveout_filter, "CUTS", (0.05, 1.5))
    assert "gpu-epsi:" not in cli("radon", "in", "out")[2] and kept() > 0.97


def test_radon_sorts_a_line_of_shots_and_corrects_it(cli, rng):
    offsets = 100 + 25.0 * np.arange(60)
    primaries = hyperbolas(offsets, 420)
    multiples = sum(0.8 * (-1) ** n * event(np.hypot(0.3 * n, offsets / 1560), 420) for n in (3, 4))
    shot, channel = np.divmod(rng.permutation(40 * 60), 60)
    ends = {"sx": 5000 + 25 * shot, "gx": 5000 + 25 * shot - offsets[channel]}
    Path("in").write_bytes(encode((primaries + multiples)[channel], record=shot + 1, channel=channel + 1, **ends))
    Path("v.csv").write_text(TABLE)
    assert cli("radon", "in", "out", "--velocity", "v.csv")[0] == 0
    found, full = gpu_epsi.read("out").samples, np.abs(shot - channel / 2 - 5) < 4
    assert score(found[full], primaries[channel][full]) > score(primaries + multiples, primaries) + 8
    assert score(found, primaries[channel]) > score(primaries + multiples, primaries) + 2
    status, _, said = cli("radon", "in", "uncorrected")
    assert status == 1 and "Nothing is flat in 47 of 47" in said and not Path("uncorrected").exists()


def test_velocity_tables(tmp_path):
    def read(content, key=0):
        (tmp_path / "v").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_velocities(str(tmp_path / "v"), np.array([0.0, 1])).at(key, np.array([0.5]))[0]

    np.save(tmp_path / "a.npy", [1500, 2500])
    same = "0,1500\n1,2500", "Velocity (km/s);TWT (ms)\r\n1,5;0\r\n2,5;1000", "0 1500\n1000 2500", "0.5,2000"
    assert [read(text) for text in (*same, (tmp_path / "a.npy").read_bytes())] == pytest.approx([2000] * 5)
    assert read("cdp,time,vrms\n10,0,1500\n10,1,2500\n20,0,3000", key=15) == pytest.approx(2500)
    for text, message in (("", "no rows"), ("0,1.5\n1,2.5", "run from"), ("1;1500\n1;1600", "two velocities")):
        with pytest.raises(gpu_epsi.EpsiError, match=message):
            read(text)


def test_a_card_gives_the_same_radon_filter_and_stack(fake_cupy, cli):
    primaries, multiples = corrected_gather(OFFSETS[:24], 150)
    Path("in").write_bytes(as_midpoint_gathers(primaries + multiples, OFFSETS[:24], 2))
    Path("v").write_text("0,9000")
    for command in (
        ["radon", "--velocity", "v"],
        ["velocity", "--coherent-noise", "model", "--velocities", 1500, 9000, 9],
    ):
        assert all(
            cli(command[0], "in", device, *command[1:], "--device", device)[0] == 0 for device in ("cpu", "cuda")
        )
        assert relative_error(gpu_epsi.read("cuda").samples, gpu_epsi.read("cpu").samples) < 0.1


DEEP = replace(RAW_PRESETS["basin"], channels=72, spacing=25, seed=1)


def test_a_run_in_deep_water_gains_by_moveout(run_raw, monkeypatch):
    line = model_raw(DEEP, 16).recorded()
    removed, summary = run_raw(line)
    assert "Radon" in summary["decisions"][-1] and summary["verdict"] == "good"
    monkeypatch.setattr(subtraction, "remove_residual_by_radon", lambda *_: None)
    assert line.attenuation(removed) > line.attenuation(run_raw(line)[0]) + 0.2


@pytest.mark.usefixtures("no_audit")
def test_a_run_leaves_radon_out_where_moveouts_are_alike_or_primaries_would_suffer(run_raw, monkeypatch):
    assert "Radon" not in str(run_raw(raw_gather("platform"))[1]["decisions"])
    assert "Radon" not in str(run_raw(model_raw(DEEP).recorded())[1]["decisions"]), "a lone shot"
    monkeypatch.setattr(residual_radon, "LEFT", 1e6)
    monkeypatch.setattr(residual_radon, "CUT", -9)
    assert "Radon" not in str(run_raw(model_raw(DEEP, 14).recorded())[1]["decisions"])


@pytest.mark.usefixtures("no_audit")
def test_the_impulse_response_holds_frequencies_that_were_cut():
    line, lags = LowCutLine.modelled(48), DIVING.dt * np.arange(-16, 17)
    settings = Settings(accelerate="none", wavelet_window=(-0.12, 0.7))
    result = gpu_epsi.estimate_primaries(line.recorded, DIVING.dt, DIVING.dx, settings=settings)
    shot, silent = (
        gpu_epsi.linear_operator(line.recorded, DIVING.dt, w, lags[0]) for w in (DIVING.wavelet(lags), None)
    )
    found = line.scaled(((shot - silent) @ result.impulse_response.ravel()).reshape(line.recorded.shape))
    assert line.scores(found)[0] > 5 and line.scores(line.deconvolved(result.primaries))[0] < 1


def gathers_with(events, offsets=OFFSETS, **options):
    """One midpoint gather for each list of times and velocities, as CDP 100, 200 and so on."""
    data = np.concatenate([sum(event(np.hypot(t, offsets / v), 420) for t, v in own) for own in events])
    cdp = 100 * (1 + np.arange(len(data)) // len(offsets))
    Path("in").write_bytes(encode(data, **{"ensemble": cdp, "offset": np.tile(offsets, len(events))} | options))
    return data.reshape(len(events), len(offsets), -1)


SLOW, FAST = [(0.5, 1500), (1.0, 1700)], [(0.5, 2100), (1.0, 2600)]
PICKS = [(cdp, *pick) for cdp, own in ((100, SLOW), (200, FAST)) for pick in own]


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("cdp,time,velocity", lambda cdp, t, v: (cdp, t, v)),
        ("Vrms (ft/s),CDP,TWT (ms)", lambda cdp, t, v: (v / 0.3048, cdp, 1000 * t)),
        ("CMP_NO,T0,VNMO", lambda cdp, t, v: (cdp, 1000 * t, v / 0.3048)),
    ],
)
def test_radon_uses_each_gather_s_own_velocities(cli, heading, row):
    data = gathers_with([SLOW, FAST])
    Path("v").write_text("\n".join([heading, *(",".join(map(str, row(*pick))) for pick in PICKS)]))
    status, _, said = cli("radon", "in", "out", "--velocity", "v")
    if status:  # feet that no heading states
        assert "ft/s" in said and "ft/s" not in heading
    else:
        assert relative_error(gpu_epsi.read("out").samples, data) < 0.1


@pytest.mark.parametrize(("heading", "cause"), [("cdp,time,vint", "interval velocities"), ("cdp,depth,v", "'depth'")])
def test_velocities_of_another_kind_are_refused(cli, heading, cause):
    gathers_with([SLOW, FAST])
    Path("v").write_text("\n".join([heading, *(",".join(map(str, pick)) for pick in PICKS)]))
    assert cause in cli("radon", "in", "out", "--velocity", "v")[2] and not Path("out").exists()


def test_radon_passes_and_names_a_gather_in_which_nothing_is_flat(cli):
    data = gathers_with([FAST, SLOW, FAST])
    Path("v").write_text("\n".join(f"{time},{velocity}" for time, velocity in FAST))
    status, _, said = cli("radon", "in", "out", "--velocity", "v")
    assert status == 0 and "unchanged: 200." in said
    assert relative_error(gpu_epsi.read("out").samples.reshape(data.shape)[1], data[1]) < 1e-6


def test_radon_reads_feet_and_delays(cli):
    data = gathers_with([SLOW])[0, :, 50:]
    Path("in").write_bytes(encode(data, ensemble=1, offset=OFFSETS / 0.3048, delay=200, binary=[(3255, "h", 2)]))
    Path("v").write_text("time,velocity (m/s)\n" + "\n".join(f"{time},{velocity}" for time, velocity in SLOW))
    assert cli("radon", "in", "out", "--velocity", "v")[0] == 0
    assert relative_error(gpu_epsi.read("out").samples, data) < 0.1


@pytest.mark.parametrize("stated", [True, False])
def test_subtract_reads_each_file_s_delay(cli, stated):
    primaries, multiples = (sum(event(np.hypot(t, OFFSETS / 1700), 420) for t in own) for own in ([0.5], [0.9, 1.3]))
    fields = {"record": 1, "channel": np.arange(48) + 1, "offset": OFFSETS}
    Path("in").write_bytes(encode((primaries + multiples)[:, 50:], delay=200, **fields))
    Path("model").write_bytes(encode(multiples[:, :-50] if stated else multiples[:, 50:], **fields))
    status, _, said = cli("subtract", "in", "model", "out")
    assert status == 0 and ("sample for sample" in said) != stated
    assert relative_error(gpu_epsi.read("out").samples[:, :300], primaries[:, 50:350]) < 0.15
