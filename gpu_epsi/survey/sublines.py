"""Where the gathers of each gun and streamer lie, in the frame of their sail line."""

import numpy as np

from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.coordinates import Points, on_axis
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.spread import track_of
from gpu_epsi.survey.straightness import is_straight
from gpu_epsi.survey.track import Track
from gpu_epsi.wavefield.areal import Sites, Subline
from gpu_epsi.wavefield.gathers import Gathers


def track_under(geometry: Geometry) -> Track:
    """Of one sail line."""
    layout = geometry.layout
    return track_of(Points(layout["source"], layout["receiver"], 0.0), geometry.shot, layout["gun"])


def strays(geometry: Geometry) -> bool:
    """Whether these shots and receivers are too far from one straight line to be taken as one."""
    return not is_straight(*on_axis(Points(geometry.layout["source"], geometry.layout["receiver"], 1.0)), 1.0)


def swaths_of(geometry: Geometry, count: int) -> list[list[np.ndarray]]:
    """The sublines, in so many groups of neighbouring streamers."""
    streamers = np.array([geometry.layout["streamer"][entries[0]] for entries in geometry.sublines], int)
    swath = streamers * count // (streamers.max() + 1)
    return [[geometry.sublines[i] for i in np.flatnonzero(swath == index)] for index in np.unique(swath)]


def subline(geometry: Geometry, channels: Channels, gathers: Gathers, track: Track) -> Subline:
    """A receiver that is missing is placed by its neighbours."""
    shot_points, receivers = np.zeros(len(gathers.live), complex), np.full(gathers.live.shape, np.nan, complex)
    shot, channel = map(channels.of_traces, np.meshgrid(*map(np.arange, gathers.live.shape), indexing="ij"))
    shot_points[shot], receivers[shot, channel] = geometry.layout["source"], geometry.layout["receiver"]
    sources = Sites(track.places(shot_points), shot_points)
    known, shots = np.isfinite(receivers), np.arange(len(receivers))
    behind = np.zeros(receivers.shape, complex)
    behind[known] = track.places(receivers[known])
    behind -= sources.places[:, None]
    for column in np.flatnonzero(~known.all(axis=0)):
        behind[:, column] = np.interp(shots, shots[known[:, column]], behind[known[:, column], column])
    places = behind + sources.places[:, None]
    receivers[~known] = track.points(places[~known])
    return Subline(gathers.offsets, gathers.live, sources, Sites(places, receivers))
