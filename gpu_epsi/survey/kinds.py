"""Which traces are the streamer's hydrophones: by their codes, and by the declared count of auxiliary traces."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.survey.headers import Declared

PRESSURE, DEAD = (0, 1, 11), (2, 3)
AUXILIARY, MOTION = range(4, 11), range(12, 18)  # the second are geophones and accelerometers
INTERPOLATED = 16384  # is added to the code of such a trace
OTHER_DATA = {  # the standard's codes, and Seismic Unix's
    "of a vibrator": range(18, 22),
    "of depths or velocities": (22, 23, 24, 25, 130),
    "of gravity, electric, magnetic or rotation sensors": range(26, 42),
    "of spectra, attributes or packed samples": (*range(109, 130), 201, 202),
}
NEVER_SEISMIC = (*DEAD, *AUXILIARY, *(code for codes in OTHER_DATA.values() for code in codes))
EARLIER = 0.5  # an auxiliary trace peaks with the gun, before this share of the time of the nearest hydrophone's peak


class Roles(NamedTuple):
    on_streamer: np.ndarray  # for each trace; dead ones hold their places there
    live: np.ndarray
    doubts: list[Finding]


def codes_of(kind: np.ndarray) -> np.ndarray:
    return np.where(kind >= INTERPOLATED, kind - INTERPOLATED, kind)


def never_seismic(kind: np.ndarray) -> np.ndarray:
    """These pass through, and may hold anything."""
    return np.isin(codes_of(kind), NEVER_SEISMIC)


def refuse_other_data(kind: np.ndarray, name: str) -> None:
    if not coded_as_seismic(kind).any():
        for what, codes in OTHER_DATA.items():
            for code in np.intersect1d(codes_of(kind), codes)[:1]:
                raise EpsiError(
                    f"By their trace code, {code}, the traces of {name} are {what}, and not seismic records in time. "
                    "If the code is wrong, set it aside with --header kind=none."
                )


def coded_as_seismic(kind: np.ndarray) -> np.ndarray:
    """A code that the standard leaves free marks an auxiliary trace, unless most traces have it."""
    kind = codes_of(kind)
    pressure, motion = np.isin(kind, PRESSURE), np.isin(kind, MOTION)
    others = ~(pressure | motion | never_seismic(kind))
    if (kind == 11).any() or (pressure.any() and pressure.sum() >= others.sum()):
        return pressure
    return pressure | others if others.any() else motion


def _unplaced(headers: np.ndarray) -> np.ndarray:
    at_source = (headers["gx"] == headers["sx"]) & (headers["gy"] == headers["sy"])
    return np.asarray((headers["offset"] == 0) & (at_source | ((headers["gx"] == 0) & (headers["gy"] == 0))))


def _uncoded_auxiliaries(headers: np.ndarray, peak_times: np.ndarray, declared: Declared, coded: int) -> np.ndarray:
    """Among the traces that are coded as seismic or dead. Of the others, there are `coded` in all."""
    _, record, fold = np.unique(headers["record"], return_inverse=True, return_counts=True)
    unplaced, count = _unplaced(headers), declared.auxiliary - coded // len(fold)
    few_unplaced, each = unplaced.mean() < 0.5, np.median(np.bincount(record, unplaced))
    if few_unplaced and (each == count > 0 or 1 < each < np.median(fold) / 4):
        return unplaced
    if not (count > 0 and declared.data > count and np.median(fold) == declared.data + count):
        return unplaced & (headers["channel"] < 0) & few_unplaced
    order = np.lexsort((headers["channel"], record))
    place = np.empty(len(record), int)
    place[order] = np.arange(len(record)) - np.repeat(np.cumsum(fold) - fold, fold)
    ends = [end & (fold[record] > declared.data) for end in (place < count, place >= fold[record] - count)]
    earliest = np.quantile(peak_times[~(ends[0] | ends[1])], 0.05) if declared.data > 2 * count else 0
    likely = [end for end in ends if np.median(peak_times[end]) < EARLIER * earliest]
    if len(likely) == 1:
        return likely[0]
    if np.ptp(headers["offset"].astype(float)) or np.ptp(headers["gx"].astype(float)):
        return np.zeros(len(record), bool)  # they all have places on the streamer
    raise EpsiError(
        f"The file declares {declared.auxiliary} auxiliary traces in each record, and neither codes, positions nor "
        "samples show which they are. Give them a trace code from 4 to 10 in bytes 29-30."
    )


def roles(headers: np.ndarray, levels: np.ndarray, peak_times: np.ndarray, declared: Declared) -> Roles:
    """`levels` is each trace's peak, and `peak_times` its sample."""
    kind, doubts = codes_of(headers["kind"]), []
    seismic, dead = coded_as_seismic(kind), np.isin(kind, DEAD)
    motion = np.isin(kind, MOTION)
    if (motion & seismic).any():
        if np.ptp(kind[motion]):
            raise EpsiError(
                "The trace codes show several components of motion sensors, and no hydrophone. Give pressure traces."
            )
        doubts.append(Finding(Kind.NO_HYDROPHONES))
    elif motion.any():
        doubts.append(Finding(Kind.OTHER_SENSORS, (int(motion.sum()),)))
    on_streamer = seismic | dead
    if on_streamer.any():
        own = np.flatnonzero(on_streamer)
        coded = int((~on_streamer & ~motion).sum())
        auxiliary = own[_uncoded_auxiliaries(headers[own], peak_times[own], declared, coded)]
        on_streamer[auxiliary] = False
        if count := int((seismic & (levels > 0))[auxiliary].sum()):
            doubts.append(Finding(Kind.UNCODED_AUXILIARIES, (count,)))
    return Roles(on_streamer, on_streamer & seismic & (levels > 0), doubts)
