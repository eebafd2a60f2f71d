"""Gathers as the predictions that need no wavelet take them: de-aliased, and filled down to zero offset."""

from typing import NamedTuple

from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import Water


class Side(NamedTuple):
    channels: slice  # of the recorded gathers
    dense: Gathers  # at positive offsets, from half a step


class DenseGathers(NamedTuple):
    recorded: Gathers  # models are made at its offsets
    sides: list[Side]
    water: Water
    band: Band
