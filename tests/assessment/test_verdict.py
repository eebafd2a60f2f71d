"""The audit of primaries, what is left of the multiples, and the verdict."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpu_epsi
from benchmarks.verdicts import SABOTAGES
from gpu_epsi.assessment.remainder import Remainder, remainder
from gpu_epsi.assessment.verdict import Grade, Stretch, of_line
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline import driver
from gpu_epsi.subtraction import guard
from gpu_epsi.synthetic.raw import RAW_PRESETS, model_raw
from tests.conftest import raw_gather
from tests.properties import given, st
from tests.scenes import gathers_of, kept_of_a_primary, scene_of, usually_removed


def test_primaries_kept_is_low_where_the_guard_is_fooled(run_raw, platform, monkeypatch):
    monkeypatch.setattr("gpu_epsi.pipeline.subtraction.LADDER", ((0.4, 0.5),))
    monkeypatch.setattr(guard.Guard, "_lost", lambda *_: np.zeros(5))
    removed, summary = run_raw(platform, method="water-layer")
    kept = kept_of_a_primary(run_raw, platform, removed, method="water-layer")
    assert summary["primaries_kept"] < min(0.7, kept + 0.1) and summary["verdict"] == "poor"
    assert any("of a planted primary survived" in reason for reason in summary["reasons"])


@pytest.mark.parametrize("name", ["platform", "canyon"])
def test_the_audit_sees_harm_that_the_prediction_does(run_raw, request, monkeypatch, name):
    """No filter is to blame, so a guard on filters would report that all was kept."""
    line, subtract = request.getfixturevalue(name), driver.subtract

    def with_a_leak(recorded, *more):
        removal = subtract(recorded, *more)
        return removal._replace(multiples=removal.multiples + 0.4 * (recorded.wanted.traces - removal.multiples))

    monkeypatch.setattr(driver, "subtract", with_a_leak)
    summary = run_raw(line)[1]
    assert summary["primaries_kept"] == pytest.approx(0.6, abs=0.1) and summary["verdict"] == "poor"


@pytest.mark.parametrize("sine", [-0.17, 0.17])
def test_a_dipping_primary_survives_in_deep_water(run_raw, sine):
    line = raw_gather("basin")
    assert kept_of_a_primary(run_raw, line, usually_removed(line), 0.6, sine) > 0.9


@pytest.mark.parametrize("sabotage", ["jitter of half a sample", "jitter of one sample", "every third channel"])
def test_a_failure_is_not_called_good(run_raw, sabotage):
    line = SABOTAGES[sabotage](raw_gather("slope")).line
    removed, summary = run_raw(line)
    assert line.attenuation(removed) < 6 and summary["verdict"] != "good" and "are left" in summary["reasons"][0]


@pytest.mark.parametrize("name", ["platform", "slope", "basin"])
def test_what_is_left_grows_with_the_true_error(backend, name):
    raw = raw_gather(name)
    gathers = gathers_of(raw)
    true = raw.multiples * np.abs(gathers.traces).max() / np.abs(raw.data).max()
    gathers = replace(gathers, backend=backend, traces=backend.upload(gathers.traces))
    found = [remainder(gathers, backend.upload(own), scene_of(raw)) for own in (true, 0.5 * true, np.roll(true, 1, 2))]
    exact, halved, late = (own.mispredicted + own.predictable for own in found)
    assert exact < 0.12 and halved > 0.5 and late > 0.4


@given(st.floats(0, 2), st.floats(0, 1), st.lists(st.floats(0, 1.2), min_size=1, max_size=5), st.floats(0, 0.5))
def test_worse_evidence_never_gives_a_better_verdict(left, more, kept, lost):
    def grade(left, kept, findings=()):
        return of_line(
            [Stretch((0, 0), Remainder(1, 1, 0, 100, np.array([left]), np.ones(1)), 1)], kept, list(findings)
        ).grade

    assert grade(left, kept) <= grade(left + more, [own - lost for own in kept])
    assert grade(left, kept, [Finding(Kind.GAIN_CONTROL, ("",))]) >= Grade.DOUBTFUL


def test_the_verdict_is_the_last_line_and_is_in_the_result(cli, platform):
    Path("in").write_bytes(platform.segy())
    assert cli("run", "in", "out")[2].splitlines()[-1].startswith("Verdict: good. The multiples that are left")
    result = gpu_epsi.estimate_primaries(platform.data, platform.dt, 12.5, near_offset=125)
    assert result.verdict == result.stretches[0].verdict == "good" and 0 < result.multiples_left < 0.14
    result = gpu_epsi.estimate_primaries(platform.data - platform.multiples, platform.dt, 12.5, near_offset=125)
    assert (result.verdict, result.multiples_left, result.primaries_kept) == ("doubtful", None, 1)


def test_a_bad_stretch_is_named_and_a_resumed_run_is_assessed_anew(cli, monkeypatch):
    line = model_raw(replace(RAW_PRESETS["slope"], channels=40), shots=130).recorded()
    data = np.concatenate([line.data[:98], SABOTAGES["jitter of one sample"](line).line.data[98:]])
    Path("in").write_bytes(line.segy(data))

    def summary(*more):
        status, _, said = cli("run", "in", "out", "--checkpoint", "saved", "--summary", "s", "--no-editing", *more)
        assert status == 0
        return json.loads(Path("s").read_text()), said

    first = summary()[0]
    assert [(own["first_shot"], own["last_shot"]) for own in first["stretches"]][::3] == [(1, 33), (99, 130)]
    assert first["stretches"][1]["verdict"] == "good" != first["stretches"][3]["verdict"]
    again, said = summary("--report", "r.html")
    shown = re.findall(r"Records (\d+) to (\d+): <b>(\w+)</b>", Path("r.html").read_text())
    assert shown == [(str(own["first_shot"]), str(own["last_shot"]), own["verdict"]) for own in first["stretches"]]
    assert "records 99-130." in said
    assert "Resumed" in said and all(again[key] == first[key] for key in ("stretches", "primaries_kept", "reasons"))
    monkeypatch.setattr("gpu_epsi.pipeline.assessor.assess", lambda *_: [0.5, 0.5])
    assert summary()[0]["verdict"] == "poor"
