"""How the working copy differs from the user's traces. Arrays have an entry for each trace of the input."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntFlag, auto

import numpy as np

from gpu_epsi.backends.interface import Array, Backend

SPIKES = np.dtype([("trace", "i8"), ("sample", "i8"), ("value", "f8")])  # the value that takes its place
TONES = np.dtype([("trace", "i8"), ("cycles", "f8"), ("size", "c16")])  # in each sample; and at the first, with phase


class Fault(IntFlag):
    """Summaries hold these names."""

    BIASED = auto()
    SPIKY = auto()
    REVERSED = auto()
    WEAK = auto()
    STRONG = auto()
    NOISY = auto()
    HUMMING = auto()
    DEAD = auto()
    MISFIRED = auto()
    INTERFERED = auto()


UNTRUSTED = Fault.NOISY  # kept out of predictions and fits, but their multiples are removed
UNUSABLE = Fault.DEAD | Fault.MISFIRED  # passed through


def without_tones(backend: Backend, traces: Array, rows: np.ndarray, tones: np.ndarray) -> Array:
    """`traces` are the caller's own copy, and `rows` has the place of each tone among them. A mute stays."""
    time, unmuted, left = backend.xp.arange(traces.shape[1]), traces != 0, np.arange(len(rows))
    while len(left):  # a trace can have several
        first = np.unique(rows[left], return_index=True)[1]
        own, index, left = tones[left[first]], backend.index(rows[left[first]]), np.delete(left, first)
        turn, start, size = (
            backend.upload(part[:, None], np.float64)
            for part in (2 * np.pi * own["cycles"], np.angle(own["size"]), np.abs(own["size"]))
        )
        traces[index] -= (size * backend.xp.cos(turn * time + start) * unmuted[index]).astype(traces.dtype)
    return traces


@dataclass(frozen=True)
class Edits:
    faults: np.ndarray
    gain: np.ndarray  # on what is left without the bias
    bias: np.ndarray
    weight: np.ndarray  # the part of the gain that the headers state
    spikes: np.ndarray = field(default_factory=lambda: np.zeros(0, SPIKES))
    tones: np.ndarray = field(default_factory=lambda: np.zeros(0, TONES))
    noise: Mapping[int, np.ndarray] = field(default_factory=dict)  # another vessel's, by trace

    @classmethod
    def none(cls, weight: np.ndarray) -> "Edits":
        return cls(np.zeros(len(weight), np.int16), weight, np.zeros(len(weight)), weight)

    def trusted(self, indices: np.ndarray) -> np.ndarray:
        return np.asarray(self.faults[indices] & UNTRUSTED == 0)

    def distrusting(self, indices: np.ndarray) -> "Edits":
        faults = self.faults.copy()
        faults[indices] |= Fault.NOISY
        return replace(self, faults=faults)

    def mended(self, backend: Backend, traces: Array, indices: np.ndarray) -> Array:
        """The input's traces `indices`, as a copy if any of them changes. Those that are not trusted are zero."""
        changed = np.flatnonzero((self.faults[indices] != 0) | (self.gain[indices] != 1))
        if not len(changed):
            return traces
        own, part = indices[changed], traces[backend.index(changed)]
        part -= backend.upload(self.bias[own, None], traces.dtype) * (part != 0)  # a mute stays
        spikes, tones = (found[np.isin(found["trace"], own)] for found in (self.spikes, self.tones))
        order = np.argsort(own)
        spiky, humming = (order[np.searchsorted(own[order], found["trace"])] for found in (spikes, tones))
        if len(spikes):
            part[backend.index(spiky), backend.index(spikes["sample"])] = backend.upload(spikes["value"], traces.dtype)
        if len(tones):
            part = without_tones(backend, part, humming, tones)
        if len(crossed := np.flatnonzero(self.faults[own] & Fault.INTERFERED)):
            noise = np.stack([self.noise[trace] for trace in own[crossed].tolist()])
            part[backend.index(crossed)] -= backend.upload(noise, traces.dtype)
        part *= backend.upload((self.gain[own] * self.trusted(own))[:, None], traces.dtype)
        traces = traces.copy()
        traces[backend.index(changed)] = part
        return traces

    def as_recorded(self, backend: Backend, traces: Array, indices: np.ndarray, new: bool = False) -> Array:
        """What was found for the working copy, at the level and sign of the input. `new` traces share no fault."""
        gain = (self.weight if new else self.gain)[indices]
        return traces if (gain == 1).all() else traces / backend.upload(gain[:, None], traces.dtype)

    def by_fault(self) -> dict[str, np.ndarray]:
        found = {str(fault.name).lower(): np.flatnonzero(self.faults & fault) for fault in Fault}
        return {name: traces for name, traces in found.items() if len(traces)}
