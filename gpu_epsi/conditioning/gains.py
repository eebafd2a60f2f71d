"""Traces, channels and shots with the wrong sign or level, and those that hold no signal at all."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.conditioning.comparison import (
    FEWEST,
    RUN,
    SHOTS,
    SLIGHT,
    UNLIKE,
    Chain,
    Links,
    Sequence,
    followed,
    lone_levels,
)
from gpu_epsi.conditioning.examined import MOSTLY, Examined, Neighbours, medians
from gpu_epsi.conditioning.runs import stepped_levels
from gpu_epsi.wavefield.edits import Fault

STEPS = np.log([1.7, 1.3])  # in gain along the spread: that one shot shows, and that many do
FAINT = np.log(0.1)  # of the neighbours' level
LASTING = 0.6  # of the gun's clearance: only nearer does its bubble ring through most of a trace


def _apply(traces: Examined, entries: np.ndarray, chain: Chain, unusable: Fault) -> None:
    """`chain` has a value for each entry."""
    weak, strong = (chain.level < 0) & ~(chain.likeness < 0.7), (chain.level > 0) & (chain.likeness > 0.9)
    weak &= np.isfinite(chain.likeness)
    lost = ~weak & (chain.level < np.where(np.isfinite(chain.likeness), -np.log(2), FAINT))
    traces.gain[entries] *= np.where(chain.reversed, -1, 1) * np.exp(-chain.level * (weak | strong))
    traces.faults[entries[lost]] |= unusable


class _Shared(NamedTuple):
    stations: np.ndarray  # that most shots have
    links: Links  # between them; NaN where the shots do not agree
    explains: np.ndarray  # for each link of each shot, whether it is one of these


def _shared(traces: Examined, neighbours: Neighbours) -> _Shared:
    links, fold = neighbours.links, np.bincount(traces.station)
    own, count = traces.station[links.sequence.order], len(fold)
    common = np.flatnonzero(np.bincount(own, minlength=count) > fold / 2)
    following = np.full(count, -1)
    following[common[:-1]] = common[1:]
    used = neighbours.ends_quietly[links.sequence.order] & (following[own] == np.r_[own[1:], count])
    likeness, growth, usual = (medians(part[used], own[used], count) for part in links.measures)
    agrees = used & (np.abs(links.growth - growth[own]) < STEPS[1]) & (links.likeness * likeness[own] > 0)
    agreed = np.bincount(own, agrees, count) > MOSTLY * np.bincount(own, used, count)
    place = np.bincount(traces.station, traces.block.offset)[common] / fold[common]
    measures = (np.where(agreed, part, np.nan)[common] for part in (likeness, growth, usual))
    return _Shared(common, Links(Sequence.of(np.zeros(len(common)), place), *measures), agrees & agreed[own])


def _may_share_a_step(traces: Examined, neighbours: Neighbours) -> bool:
    """Whether some link is odd in most shots. This spares a clean line the medians of `_shared`."""
    links, ends_quietly, _ = neighbours
    own = traces.station[links.sequence.order]
    used = (np.diff(own, append=-1) > 0) & ends_quietly[links.sequence.order]
    odd = neighbours.clear & ((links.relative < -0.7) | (np.abs(links.growth) > STEPS[1]))
    return bool((np.bincount(own, odd & used) > np.bincount(own, used) / 2).any())


def _level_shared_sections(traces: Examined, neighbours: Neighbours) -> None:
    if not traces.block.on_line or not _may_share_a_step(traces, neighbours):
        return
    common, shared, _ = _shared(traces, neighbours)
    if len(common) < FEWEST:
        return
    factor = np.ones(traces.station.max() + 1)
    factor[common] = np.exp(-stepped_levels(shared, np.ones(len(common), bool), STEPS[1], traces.gauge.clearance))
    factor[common[followed(shared).reversed]] *= -1
    traces.gain *= factor[traces.station]


def _level_own_sections(traces: Examined, neighbours: Neighbours) -> None:
    links, clear = neighbours.links, neighbours.clear
    levels = stepped_levels(links, clear, STEPS[0], traces.gauge.clearance)
    if levels.any() and traces.block.on_line:  # a step that all shots show has been judged on better evidence
        levels = stepped_levels(links, clear & ~_shared(traces, neighbours).explains, STEPS[0], traces.gauge.clearance)
    traces.gain[links.sequence.order] *= np.exp(-levels)


def level_sections(traces: Examined, among: np.ndarray) -> Neighbours | None:
    """First what all shots show, since a short one cannot tell which side of a step is right."""
    neighbours = traces.neighbours(among)
    for mend in (_level_shared_sections, _level_own_sections):
        before = traces.gain.copy()
        if neighbours:
            mend(traces, neighbours)
        if not np.array_equal(before, traces.gain):
            neighbours = traces.neighbours(among)
    return neighbours


def compare_channels(traces: Examined, neighbours: Neighbours | None) -> np.ndarray:
    """Returns the traces that are like neither neighbour."""
    alien = np.zeros(len(traces.peak), bool)
    if not neighbours:
        return alien
    links, _, matters = neighbours
    sequence, energy, entries = links.sequence, traces.energy(), links.sequence.order
    chain, linked = followed(links), np.isfinite(links.likeness)
    odd = np.flatnonzero(chain.level)
    # A wrong gain shows all along a trace. The direct wave near the gun, or a focus of the earth, does not.
    around = sequence.running_at(energy[entries], RUN, odd)
    ratios = np.ma.masked_array(
        (energy[entries[odd]] + 1e-30) / (around + 1e-30), around < 0.01 * around.max(axis=1, keepdims=True)
    )
    throughout = np.log(np.ma.median(ratios, axis=1).filled(1)) / 2 / chain.level[odd]
    chain.level[odd[throughout < 0.6]] = 0
    chain.level[(chain.level > 0) & (np.abs(sequence.place) < LASTING * traces.gauge.clearance)] = 0
    own = matters[entries]
    _apply(traces, entries[own], Chain(*(part[own] for part in chain)), Fault.DEAD)
    alien[entries[own & linked & np.roll(linked, 1) & (chain.likeness < UNLIKE)]] = True
    size = traces.size()
    peak = np.log((size + 1e-300) / (sequence.typical(size, RUN) + 1e-300))[entries]
    traces.faults[entries[own & (peak < np.where(chain.likeness < 0.7, -np.log(3), FAINT))]] |= Fault.DEAD
    return alien


def level_channels(traces: Examined, neighbours: Neighbours | None) -> np.ndarray:
    """Many shots together show a smaller error than one can. Returns the traces that noise made louder."""
    if not traces.block.on_line or not neighbours:
        return np.zeros(len(traces.peak), bool)
    (links, _, matters), station = neighbours, traces.station
    own = station[links.sequence.order]
    growth = np.where((np.diff(own, append=-1) == 1) & matters[links.sequence.order], links.growth, np.nan)
    level = lone_levels(medians(growth, own, station.max() + 1)[:-1])[station]
    level[(level > 0) & (np.abs(traces.block.offset) < traces.gauge.clearance)] = 0
    noisy = level > 0
    if noisy.any():  # noise takes from the likeness what it adds to the level, and a gain takes nothing
        likeness = medians(np.where(np.isfinite(growth), links.relative, np.nan), own, station.max() + 1)
        noisy &= np.fmax(likeness, np.roll(likeness, 1))[station] < np.exp(-level / 2).clip(0.9)
    traces.gain *= np.exp(-level * ~noisy)
    return np.asarray(noisy)


def compare_shots(traces: Examined, among: np.ndarray) -> None:
    if not len((sequence := traces.across.among(among)).order):
        return
    links, places, shot = traces.links(sequence, False), traces.places, traces.shot
    own = shot[sequence.order]
    adjacent = np.diff(own, append=-1) == 1
    by_shot = (medians(part[adjacent], own[adjacent], len(places)) for part in links.measures)
    chain = followed(Links(Sequence.of(np.zeros(len(places)), places), *by_shot))
    _apply(traces, np.arange(len(shot)), Chain(*(part[shot] for part in chain)), Fault.MISFIRED)
    # Noise makes a shot louder. One that is unlike its neighbours without that fired wrongly.
    traces.faults[((chain.likeness < UNLIKE) & (chain.level <= 0))[shot]] |= Fault.MISFIRED


def mend_unjudged(traces: Examined) -> None:
    """Shots with few traces cannot show a channel's fault, so it gets the gain that it needed in the others."""
    dead, size = traces.faults & Fault.DEAD != 0, traces.size()
    station = traces.station
    as_faint = size < 2 * medians(size[dead], station[dead], station.max() + 1)[station]
    traces.faults[traces.persistent(dead, traces.compared) | (traces.mostly(dead, station) & as_faint)] |= Fault.DEAD
    traces.faults[~traces.compared & (size < np.exp(FAINT) * traces.across.typical(size, SHOTS))] |= Fault.DEAD
    wrong = traces.gain != traces.block.gain
    for entry in np.flatnonzero(traces.persistent(wrong, traces.compared) & ~traces.compared & ~wrong):
        others = np.flatnonzero(wrong & traces.compared & (traces.block.station == traces.block.station[entry]))
        if len(others):
            factors = (traces.gain / traces.block.gain)[others]
            traces.gain[entry] = traces.block.gain[entry] * np.median(factors)


def name_gains(traces: Examined) -> None:
    """One stage may have undone another's change."""
    factor = traces.gain / traces.block.gain
    level = -np.log(np.abs(factor))
    right = np.abs(level) < SLIGHT
    traces.gain[right] = (traces.block.gain * np.sign(factor))[right]
    traces.faults[factor < 0] |= Fault.REVERSED
    traces.faults[~right] |= np.where(level < 0, Fault.WEAK, Fault.STRONG).astype(np.int16)[~right]
