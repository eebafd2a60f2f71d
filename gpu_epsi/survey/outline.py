"""The spread of a sail line in a few figures, for people to check."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.survey.channels import track_under
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.measures import evenly

EXAMINED_SHOTS = 120


class Outline(NamedTuple):
    """Lengths are in metres. Guns and streamers are listed from starboard, and lie this far to port of the track."""

    guns: list[float]
    streamers: list[float]  # at their heads
    near_offsets: list[float]  # of each streamer
    feathering: list[float]  # the least and the greatest, degrees to port
    shot_spacing: float  # along the track, of all guns together


def outline(geometry: Geometry) -> Outline:
    """Of the fullest sail line."""
    line = geometry.select(geometry.layout["line"] == np.bincount(geometry.layout["line"]).argmax())
    track, (sources, first, shot) = (
        track_under(line),
        np.unique(line.layout["source"], return_index=True, return_inverse=True),
    )
    places, gun = track.places(sources), line.layout["gun"][first]
    some = line.select(np.isin(shot, evenly(len(sources), EXAMINED_SHOTS)))
    gather = np.unique(some.layout["source"], return_inverse=True)[1] * (1 << 16) + some.layout["streamer"]
    order = np.lexsort((some.distance, gather))
    ends = np.flatnonzero(np.r_[True, np.diff(gather[order]) != 0, True])
    heads, tails = order[ends[:-1]], order[ends[1:] - 1]
    head, tail = (track.places(some.layout["receiver"][end]) for end in (heads, tails))
    streamer, chord = (
        some.layout["streamer"][heads],
        (tail - head)[np.abs(tail - head) >= np.median(np.abs(tail - head)) / 2],
    )
    angles = np.degrees(np.arctan2(chord.imag, np.abs(chord.real)))
    return Outline(
        [round(float(np.median(places.imag[gun == own])), 1) for own in np.unique(gun)],
        [round(float(np.median(head.imag[streamer == own])), 1) for own in np.unique(streamer)],
        [round(float(some.distance[heads][streamer == own].min()), 1) for own in np.unique(streamer)],
        [round(float(angle), 1) for angle in np.quantile(angles, [0.01, 0.99])],
        round(float(np.median(np.diff(np.sort(places.real)))), 2) if len(places) > 1 else 0.0,
    )
