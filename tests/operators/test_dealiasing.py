"""Traces between aliased ones, against dipping events that are known everywhere."""

import numpy as np
import pytest

from gpu_epsi.operators.dealiasing import between
from gpu_epsi.operators.kriging import kriging
from gpu_epsi.synthetic.modelling import score
from tests.properties import given, st
from tests.scenes import CPU
from tests.support import ricker


def events(columns, dips):
    """`[row, column, time]`. `dips` are in samples a column, and a dominant period is ten."""
    rows, time = np.arange(20)[:, None, None], np.arange(150)
    arrivals = (75 + 14 * turn + 0.8 * turn * rows + dip * (columns[:, None] - 10) for turn, dip in enumerate(dips, -1))
    return sum(ricker(time - arrival, 0.1) for arrival in arrivals).astype(np.float32)


def made(backend, volume, ratio):
    out = backend.zeros((*volume.shape[:2], ratio - 1, volume.shape[2]))
    between(backend, backend.upload(volume), ratio, (10, 6, 32), 0.3, out)
    return backend.download(out)


@pytest.mark.parametrize("ratio", [2, 3])
def test_crossing_events_that_alias_are_rebuilt_where_kriging_fails(backend, ratio):
    columns, dips, inner = np.arange(21.0), (4.5, -4.0), slice(4, -5)
    known = events(columns, dips)
    for step, found in enumerate(np.moveaxis(made(backend, known, ratio), 2, 0), 1):
        true, kriged = events(columns + step / ratio, dips), kriging(columns, columns + step / ratio) @ known
        assert score(found[:, inner], true[:, inner]) > max(9, score(kriged[:, inner], true[:, inner]) + 7)


@given(st.floats(-4, 4), st.floats(-6, 2))
def test_any_dip_is_rebuilt_at_any_strength(dip, exponent):
    columns, size = np.arange(21.0), np.float32(10**exponent)
    found = made(CPU, size * events(columns, [dip]), 2)[:, 4:-5, 0]
    assert score(found / size, events(columns + 0.5, [dip])[:, 4:-5]) > 15


def test_silence_stays_silent():
    assert not made(CPU, np.zeros((3, 9, 40), np.float32), 4).any()
