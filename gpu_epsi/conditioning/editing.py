"""Find bad traces. What can be put right is mended in the working copy, and the rest is kept out of it."""

import numpy as np

from gpu_epsi.conditioning import gains
from gpu_epsi.conditioning.comparison import RUN
from gpu_epsi.conditioning.examined import Examined
from gpu_epsi.conditioning.loudness import Loudness, looks_gain_controlled, totals
from gpu_epsi.conditioning.mending import Mender
from gpu_epsi.conditioning.runs import Runs, edges
from gpu_epsi.wavefield.edits import UNUSABLE, Edits, Fault

SWELL, SWOLLEN = 1000, 0.005  # energy below the low cut: over that of most traces, and as a share of its own
GLITCH_ROUNDS = 3  # large spikes in many traces hide smaller ones


def _loud(traces: Examined) -> tuple[np.ndarray, Loudness]:
    """The traces that are too loud as they now stand, and the measure that says so."""
    features, loudness = traces.features, traces.loudness()
    swell = features.swell * traces.size() ** 2
    swollen = swell > max(SWELL * np.quantile(swell, 0.75), loudness.negligible)
    swollen &= features.swell > SWOLLEN * totals(features.energy)
    swollen &= np.abs(traces.block.offset) > traces.gauge.clearance
    return traces.persistent(loudness.excessive(traces.compared, traces.shot) | swollen, traces.compared), loudness


def _runs(traces: Examined, loudness: Loudness) -> tuple[np.ndarray, np.ndarray]:
    """The traces in noisy runs, and those in dead ones."""
    if traces.gauge.windows < 3 or not len((found := edges(loudness)).loud):
        return np.zeros_like(traces.compared), np.zeros_like(traces.compared)
    runs = Runs(traces, loudness, found)
    return runs.noisy() & traces.compared, runs.dead() & traces.compared


def _with_their_kind(traces: Examined, noisy: np.ndarray) -> np.ndarray:
    """One that was missed in a noisy channel or shot would stand for all the others."""
    lasting = traces.mostly(noisy, traces.station) & (traces.across.typical(noisy.astype(np.float32), RUN) > 0)
    return np.asarray(noisy | lasting | traces.mostly(noisy, traces.shot))


def _compare(traces: Examined, loud: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Sets signs and levels right. Returns the traces that are noisy even then."""
    noisy = runs | (loud & ~traces.loudness().in_proportion() if loud.any() else loud)
    neighbours = gains.level_sections(traces, ~noisy)
    alien = gains.compare_channels(traces, neighbours)
    gains.compare_shots(traces, ~noisy & ~alien)
    changed = (traces.gain != traces.block.gain).any()
    if alien.any() or not traces.usable.all() or changed:
        # Good traces between bad ones could not be judged.
        gains.compare_channels(traces, traces.neighbours(~noisy & ~alien))
        alien &= gains.compare_channels(traces, traces.neighbours(~noisy))
        gains.mend_unjudged(traces)
        loud, _ = _loud(traces)
    bad = loud | runs | alien
    if (noisy | bad).any() or traces.faults.any() or changed:
        neighbours = traces.neighbours(~bad)
    return np.asarray(bad | gains.level_channels(traces, neighbours))


def edit(traces: Examined) -> tuple[Edits, np.ndarray]:
    """With the peak of each trace in the working copy."""
    mender = Mender(traces)
    loud, loudness = _loud(traces)
    for _ in range(GLITCH_ROUNDS):
        if not mender.mend_glitches(loud):
            break
        loud, loudness = _loud(traces)
    runs, dead = _runs(traces, loudness)
    if mender.mend_hum(loud | runs):
        loud, loudness = _loud(traces)
        runs, dead = _runs(traces, loudness)
    if mender.mend_interference(loudness.crossed()):
        loud, loudness = _loud(traces)
        runs, dead = _runs(traces, loudness)
    traces.faults[dead] |= Fault.DEAD
    if (noisy := _compare(traces, loud, runs)).any():
        traces.faults[_with_their_kind(traces, noisy)] |= Fault.NOISY
    gains.name_gains(traces)
    traces.faults[~traces.usable] &= UNUSABLE
    edits = mender.edits(traces.gain)
    return edits, traces.peak * np.abs(traces.gain) * edits.trusted(np.arange(len(noisy)))


def shows_gain_control(traces: Examined) -> bool:
    distance = np.abs(traces.block.offset)
    return looks_gain_controlled(traces.features.energy[distance <= np.quantile(distance, 0.25)], traces.gauge)
