"""From headers, and what the user adds, to a line. What neither says of the geometry is read from the samples."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.selection import host_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.survey.geometry import survey
from gpu_epsi.survey.headers import EXACT, Acquisition
from gpu_epsi.survey.kinds import Roles
from gpu_epsi.survey.positions import Positions
from gpu_epsi.survey.side import trails_the_other_way
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.edits import Edits
from gpu_epsi.wavefield.measures import evenly, onsets

LOCATED_SHOTS = 9
UPDIP = 0.06  # of a spread: a dipping floor's earliest arrival may lie so far from the shot


class Recording(NamedTuple):
    """Arrays have an entry for each trace."""

    headers: np.ndarray
    levels: np.ndarray  # the peaks, with the gain
    gain: np.ndarray
    roles: Roles
    reader: Callable[[np.ndarray], np.ndarray]
    samples: int
    dt: float
    shape: tuple[int, ...] | None = None  # of the array that the traces came as


def _first_shot_s_station(recording: Recording, shots: int, receivers: int, step: float) -> float | None:
    """On a fixed spread, the earliest arrival moves with the shot. None if it does not."""
    chosen = evenly(shots, LOCATED_SHOTS)
    traces = recording.reader((receivers * chosen[:, None] + np.arange(receivers)).ravel()).astype(float)
    times = onsets(host_backend(), traces, 0.3).reshape(len(chosen), receivers)
    earliest = times <= times.min(axis=1, keepdims=True) + 1
    first = earliest @ np.arange(receivers) / earliest.sum(axis=1) - step * chosen
    station = float(np.median(first))
    if np.median(np.abs(first - station)) > 0.1 * abs(step) * np.ptp(chosen):
        return None
    span = step * (shots - 1)
    usual = np.array([0, receivers - 1, receivers - 1 - span, (receivers - 1 - span) / 2])
    likely = usual[np.abs(usual - station) <= max(UPDIP * receivers, 1)]
    return float(likely[0]) if len(likely) else round(station)


def _fixed_spread(recording: Recording, given: Acquisition) -> Positions | None:
    """Of an array `[shot, receiver, time]` for which no streamer is described."""
    if not recording.shape or len(recording.shape) != 3 or given.near_offset is not None or given.navigation:
        return None
    (shots, receivers, _), dx = recording.shape, given.receiver_spacing
    step, first = (given.shot_spacing or 0) / (dx or 1), 0.0
    if shots == 1 or (shots == receivers and step in (0, 1)):
        step = 1.0
    elif not step:
        return None
    if dx is None:
        raise EpsiError(
            "A NumPy cube holds no geometry: give the distance between its stations with --receiver-spacing."
        )
    if step != 1 or shots not in (1, receivers):
        if (station := _first_shot_s_station(recording, shots, receivers, step)) is None:
            raise EpsiError(
                f"This is no fixed spread with shots every {given.shot_spacing:g} m: the earliest arrivals do not move "
                "so. If it is a streamer, give its near offset."
            )
        first = station
    doubts = (Finding(Kind.FIXED_SPREAD, (first + 1,)),) if first else ()
    shot, receiver = (recording.headers[name][recording.roles.live] - 1.0 for name in ("record", "channel"))
    shot = first + step * shot
    return Positions(dx * (shot + 1), dx * (shot - receiver), EXACT, "array indices", doubts=doubts)


def line_of(recording: Recording, given: Acquisition, keep_faint: bool = False) -> Window:
    """Traces far weaker than their neighbours count as dead, unless editing is to judge them: `keep_faint`."""
    headers, levels, gain, roles, reader, samples, dt, _ = recording
    if not roles.live.any():
        raise EpsiError("The data are all zero: there is no live seismic trace to work on.")
    geometry = survey(headers, levels, roles, given, _fixed_spread(recording, given), keep_faint)
    numbers = np.where(roles.on_streamer[:, None], np.stack([headers["record"], headers["channel"]], axis=1), -1)
    line = Window(geometry, reader, samples, dt, Edits.none(gain), numbers=numbers)
    if not trails_the_other_way(line):
        return line
    geometry = survey(headers, levels, roles, replace(given, astern=True), None, keep_faint)
    if geometry.origin.startswith(("flags", "offsets")) and given.shot_spacing:
        doubt = Finding(Kind.SPACING_TURNED, (given.shot_spacing, -given.shot_spacing))
    else:
        doubt = Finding(Kind.SIDE_TURNED)
    provenance = replace(geometry.provenance, doubts=(*geometry.provenance.doubts, doubt))
    return replace(line, geometry=replace(geometry, provenance=provenance))
