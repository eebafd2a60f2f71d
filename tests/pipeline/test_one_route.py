"""Every survey takes one route, in its own units, and its traces keep their true positions."""

import sys
import types
from dataclasses import replace

import numpy as np
import pytest

import gpu_epsi
from gpu_epsi import Settings, choices
from gpu_epsi.pipeline import driver
from gpu_epsi.prediction import water_layer
from gpu_epsi.synthetic.modelling import score
from gpu_epsi.synthetic.sail import SailPreset, model_sail
from tests.conftest import raw_gather
from tests.properties import given, settings, st
from tests.sailing import TINY, modelled, removed
from tests.scenes import shots
from tests.support import needed, streamer

example = needed("hypothesis").example
PHASES = ("explicit", "generate")  # each example is a whole run, so none is shrunk
STAGES = ["condition", "first_fill", "updated", "predictions", "subtract"]
SURFACES = {"gather": "FlatEarth", "clean line": "Line", "raw line": "Line", "sail line": "Area"}


@pytest.fixture(params=SURFACES)
def survey(request, tmp_path):
    """Its kind, and a call that returns what a run removes from it."""
    if request.param == "gather":
        content = request.getfixturevalue("platform").segy()
    elif request.param == "clean line":
        line, stations = request.getfixturevalue("shelf"), streamer(26, 8, 38)
        content = line.segy(*stations, line.traces(*stations)[0])
    elif request.param == "raw line":
        content = shots(request.getfixturevalue("canyon"), slice(16)).segy()
    else:
        content = modelled(TINY).segy()
    (tmp_path / "in").write_bytes(content)

    def run(**chosen):
        gpu_epsi.run(tmp_path / "in", tmp_path / "out", settings=Settings(**chosen))
        return gpu_epsi.read(tmp_path / "in").samples - gpu_epsi.read(tmp_path / "out").samples

    return request.param, run


def test_every_survey_makes_the_same_stage_calls(survey, monkeypatch):
    calls, results = [], {}

    def recorded(name, stage):
        def call(*arguments):
            calls.append(name)
            result = stage(*arguments)
            results.setdefault(name, result)
            return result

        return call

    for name in STAGES:
        monkeypatch.setattr(driver, name, recorded(name, getattr(driver, name)))
    kind, run = survey
    assert run().any() and calls == 2 * STAGES, "the run, and its audit"
    assert type(results["first_fill"].surface).__name__ == SURFACES[kind]


@pytest.mark.usefixtures("no_audit")
def test_a_new_prediction_is_one_module_and_one_line(survey, monkeypatch):
    module, factor = types.ModuleType("gpu_epsi.prediction.first_bounce"), 1

    def models(state):
        model = water_layer.models(state)[0]
        return [model._replace(name="first bounce", traces=lambda gathers: factor * model.traces(gathers))]

    module.models = models
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(choices.METHODS, "first-bounce", choices.Method(("first_bounce:models",)))
    monkeypatch.setitem(choices.CHOICES, "method", tuple(choices.METHODS))
    assert survey[1](method="first-bounce").any()
    factor = 0
    assert not survey[1](method="first-bounce").any(), "nothing else was predicted"


@pytest.fixture(scope="module", params=["raw gather", "clean gather", "clean line", "raw line"])
def rescaled(request):
    """A call that returns what is removed in other units, and its result in the first ones."""
    if request.param == "raw gather":
        data, lengths = raw_gather("platform").data[:, :48, :350], (12.5, 125, 25)
    elif request.param == "clean gather":
        data, lengths = request.getfixturevalue("layers").cubes()[0][:1, 4:], (15, 60, 15)
    elif request.param == "clean line":
        data = request.getfixturevalue("shelf").traces(*streamer(26, 8, 38))[0]
        data, lengths = data.reshape(26, 31, -1), (12.5, 100, 12.5)
    else:
        data, lengths = request.getfixturevalue("canyon").data[:14, :28], (12.5, 87.5, 25)

    def multiples(size, amplitude):
        dx, near, apart = size * np.array(lengths)
        result = gpu_epsi.estimate_primaries(
            amplitude * data.astype(float), size * 0.004, dx, near_offset=near, shot_spacing=apart
        )
        return result.multiples / amplitude

    return multiples, multiples(1, 1)


def assert_agree(found, expected):
    assert expected.any() and (np.array_equal(found, expected) or score(found, expected) > 30)


@settings(max_examples=3, phases=PHASES)
@given(octaves=st.floats(-4, 1).filter(bool))
@example(octaves=-4)
@example(octaves=1)
@pytest.mark.usefixtures("no_audit")
def test_time_and_length_may_be_scaled_together(rescaled, octaves):
    multiples, expected = rescaled
    assert_agree(multiples(2**octaves, 1), expected)


@settings(max_examples=2, phases=PHASES)
@given(decades=st.floats(-100, 100).filter(bool), sign=st.sampled_from([-1, 1]))
@pytest.mark.usefixtures("no_audit")
def test_the_amplitude_may_have_any_unit(rescaled, decades, sign):
    multiples, expected = rescaled
    assert_agree(multiples(1, sign * 10**decades), expected)


@pytest.mark.usefixtures("no_audit")
def test_a_sail_line_may_be_a_sparker_s(tmp_path):
    line = modelled(TINY)
    headers = line.headers()
    lengths = {name: headers[name] - headers[name][0] for name in ("sx", "sy")}
    lengths |= {"gx": headers["gx"] - headers["sx"][0], "gy": headers["gy"] - headers["sy"][0]}
    lengths |= {name: headers[name] for name in ("water_depth", "source_depth", "receiver_elevation")}

    def multiples(scalar, dt):
        """The same integers, in a unit that is smaller with the time's."""
        stated = lengths | {"offset": 0, "scalar": scalar, "depth_scalar": scalar}
        (tmp_path / "in").write_bytes(replace(line, preset=replace(TINY, dt=dt)).segy(**stated))
        gpu_epsi.run(tmp_path / "in", tmp_path / "out")
        return gpu_epsi.read(tmp_path / "in").samples - gpu_epsi.read(tmp_path / "out").samples

    assert_agree(multiples(-1000, 0.0004), multiples(-100, 0.004))


class Wandering(SailPreset):
    def positions(self):
        rng, (sources, receivers) = np.random.default_rng(self.seed), super().positions()
        return (
            sources + self.shot_spacing * rng.uniform(-1 / 3, 1 / 3, sources.shape),
            receivers + self.spacing * rng.uniform(-1 / 3, 1 / 3, receivers.shape),
        )


@pytest.mark.parametrize("dip", [0, 3])
@pytest.mark.usefixtures("no_audit")
def test_shots_and_groups_that_wander_cost_little(tmp_path, dip):
    even = replace(TINY, shots=32, shot_spacing=25, channels=40, guns=(0,), streamers=(0,), dips=(dip, 0), feathering=0)
    lines = model_sail(even), model_sail(Wandering(**vars(even)))
    steady, wandering = (line.attenuation(removed(line, tmp_path)[0])[-1] for line in lines)
    assert steady > 8 and wandering > steady - 1
