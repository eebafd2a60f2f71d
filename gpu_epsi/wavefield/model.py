"""Predicted multiples."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.wavefield.gathers import Gathers

Traces = Callable[[Gathers], Array]  # from gathers that were cut from the working copy, to a volume like theirs


class Family(Enum):
    INVERTED = "true in strength and phase; and fitted to the data already, so it is no evidence of multiples"
    CONVOLVED = "the data with themselves, which holds the wavelet twice"
    DELAYED = "the data, sent through the water once more"


class Model(NamedTuple):
    """A part of the multiples, right up to a short filter. Its traces are made when they are asked for."""

    name: str  # for people to read
    family: Family
    order: int  # bounces in the water that it adds, or zero for all orders together
    lags: np.ndarray  # of that filter's taps, in samples
    traces: Traces
    needs_filter: bool = True  # or it is true in strength and phase, and may be subtracted as it is
    may_suffice: bool = False  # if it explains much, no other model need be tried


def once_for(gathers: Gathers, make: Callable[[], Array]) -> Traces:
    """For a volume like `gathers` that is cheaper to make whole. It is made on first use, and kept."""
    made: list[Array] = []

    def traces(some: Gathers) -> Array:
        if not made:
            made.append(make())
        return some.part_of(made[0], gathers)

    return traces
