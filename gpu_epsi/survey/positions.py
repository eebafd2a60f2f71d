"""Where each shot and receiver lies along the line: from coordinates, from offsets, or from the user's flags."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.survey.headers import FOOT, Acquisition

FLAGS = "--near-offset and --receiver-spacing (with --shot-spacing for several shots)"
EQUATOR, ECCENTRICITY_SQUARED = 6378137.0, 6.69438e-3  # WGS 84
FEATHER = 0.27  # the sine of the largest angle between a streamer and the line


class Positions(NamedTuple):
    shot: np.ndarray  # metres along the line
    offset: np.ndarray  # shot minus receiver, with the size of their true distance
    precision: float  # metres; smaller differences are the rounding of the headers
    origin: str


def _records(headers: np.ndarray) -> np.ndarray:
    """Field record numbers, unless only the source point numbers vary."""
    by_point = not np.ptp(headers["record"].astype(float)) and np.ptp(headers["source_point"].astype(float))
    return headers["source_point" if by_point else "record"].astype(np.int64)


def _shots_from_records(headers: np.ndarray, given: Acquisition) -> np.ndarray:
    """Records count the shots, so a missing number is a missing shot."""
    records = _records(headers)
    steps = np.diff(np.unique(records))
    if not len(steps):
        return np.zeros(len(headers))
    if given.shot_spacing is None:
        raise EpsiError(
            f"The {len(steps) + 1} shots have no coordinates: give the distance between them with --shot-spacing."
        )
    return (records - records.min()) / np.gcd.reduce(steps) * given.shot_spacing


def _channels(headers: np.ndarray) -> np.ndarray:
    """Each trace's place on the streamer, from zero."""
    records = _records(headers)
    channels = headers["channel"].astype(np.int64)
    _, shot, fold = np.unique(records, return_inverse=True, return_counts=True)
    if not np.ptp(channels):
        place = np.empty(len(shot), np.int64)
        place[np.argsort(shot, kind="stable")] = np.arange(len(shot)) - np.repeat(np.cumsum(fold) - fold, fold)
        return place
    if len(np.unique(channels)) == len(channels):  # numbered through the file, not anew for each shot
        first = np.full(len(fold), channels.max())
        np.minimum.at(first, shot, channels)
        return channels - first[shot]
    return channels - channels.min()


def from_flags(headers: np.ndarray, given: Acquisition) -> Positions:
    """`headers` includes the dead traces, which hold their places on the streamer."""
    if given.near_offset is None or given.receiver_spacing is None:
        raise EpsiError(f"The headers hold no usable coordinates or offsets (is this stacked data?): give {FLAGS}.")
    channel = _channels(headers)
    channel = channel.max() - channel if given.far_first else channel
    return Positions(
        _shots_from_records(headers, given), given.near_offset + channel * given.receiver_spacing, 1e-3, "flags"
    )


def _restore_signs(offset: np.ndarray, channel: np.ndarray, shot: np.ndarray) -> np.ndarray:
    """Unsigned offsets. A streamer trails its shot; a split spread shows itself by offsets that fall and then rise."""
    order = np.lexsort((channel, shot))
    signed = offset.copy()
    split = False
    for gather in np.split(order, np.flatnonzero(np.diff(shot[order])) + 1):
        size = offset[gather]
        apex = int(size.argmin())
        split |= 0 < apex < len(size) - 1
        on_left = apex == len(size) - 1 or (apex > 0 and size[apex - 1] - size[apex] > size[apex + 1] - size[apex])
        if apex == 0 and len(size) > 2:
            on_left = size[1] - size[0] < (size[2] - size[1]) / 2
        signed[gather[: apex + on_left]] *= -1
    if not split or not np.ptp(channel):
        return offset
    # On a fixed spread, shot minus receiver grows with the shot at any one channel.
    trend = np.linalg.lstsq(np.stack([shot, channel, np.ones(len(shot))], axis=1), signed, rcond=None)[0][0]
    return signed if trend > 0.5 else -signed


def from_offsets(headers: np.ndarray, given: Acquisition) -> Positions:
    unit = FOOT if given.feet else 1.0
    stated = headers["offset"] * unit
    shot = _shots_from_records(headers, given)
    offset = -stated if stated.min() < 0 else _restore_signs(stated, headers["channel"].astype(float), shot)
    return Positions(shot, offset, unit, "offsets and record numbers")


def _metres(headers: np.ndarray, given: Acquisition) -> tuple[np.ndarray, np.ndarray, float]:
    """Sources and receivers `[trace, 2]`, and the size of one count of their headers."""
    points = np.stack([headers[name].astype(float) for name in ("sx", "sy", "gx", "gy")], axis=1).reshape(-1, 2, 2)
    scalar = np.where(headers["scalar"] == 0, 1, headers["scalar"]).astype(float)
    factor = np.abs(scalar) ** np.sign(scalar)
    unit = FOOT if given.feet else 1.0
    junk = ~np.isin(np.abs(scalar), (1, 10, 100, 1000, 10000))
    units = int(np.median(headers["units"]))
    if junk.any() and units not in (2, 3, 4):
        distance = np.hypot(*(points[junk, 0] - points[junk, 1]).T).sum()
        stated = np.abs(headers["offset"][junk].astype(float)).sum()
        implied = stated / distance if stated and distance else 0.0
        if not implied:
            raise EpsiError(
                f"The coordinate scalar {scalar[junk][0]:g} is not a power of ten, and no offsets confirm it: "
                f"give {FLAGS}."
            )
        if abs(np.log(implied / np.median(factor[junk]))) > 0.03:
            factor[junk] = 10 ** np.round(np.log10(implied))
    points *= factor[:, None, None]
    if units in (2, 3, 4):
        if units == 4:  # DDDMMSS
            size = np.abs(points)
            points = np.sign(points) * (size // 10000 * 3600 + size // 100 % 100 * 60 + size % 100)
        per_count = np.pi / 180 / (1 if units == 3 else 3600)
        latitude = np.median(points[..., 1]) * per_count
        if abs(latitude) > np.pi / 2:
            raise EpsiError(
                f"The headers call the coordinates geographic, but the latitude is {np.degrees(latitude):.0f} "
                f"degrees: give {FLAGS}."
            )
        curvature = 1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
        radii = EQUATOR / np.sqrt(curvature) * np.array([np.cos(latitude), (1 - ECCENTRICITY_SQUARED) / curvature])
        points = (((points - points[0, 0]) * per_count + np.pi) % (2 * np.pi) - np.pi) * radii
        unit = per_count * EQUATOR
    else:
        points *= unit
    return points[:, 0], points[:, 1], float(factor.max() * unit)


def _check_straight(source: np.ndarray, receiver: np.ndarray, precision: float) -> None:
    """Both are `[trace, (along, across)]`."""
    shots, shot = np.unique(source[:, 0] + 1j * source[:, 1], return_inverse=True)
    order = np.lexsort((receiver[:, 0], shot))
    steps = np.abs(np.diff(receiver[order], axis=0))[np.diff(shot[order]) == 0]
    if not len(steps):
        return
    along, across = np.median(steps, axis=0)
    spacing = max(float(along), precision)
    # Between streamers the steps across change sign from one receiver to the next; along a bend they do not.
    zigzag = np.mean(np.diff(np.sign(np.diff(receiver[order, 1]))) != 0) > 0.3
    if across > spacing and zigzag:
        raise EpsiError(
            f"This is a 3D survey: neighbouring receivers of a shot lie {across:.0f} m apart across the line. "
            "Give one streamer at a time."
        )
    jumps = np.abs(np.diff(shots.imag))
    if (
        len(jumps) > 2
        and np.mean(np.diff(np.sign(np.diff(shots.imag))) != 0) > 0.3
        and np.quantile(jumps, 0.6) > max(np.median(np.diff(shots.real)), 1.5 * spacing)
    ):
        raise EpsiError(
            f"This is a 3D survey: neighbouring shots lie {np.quantile(jumps, 0.6):.0f} m apart across the line. "
            "Give one source line at a time."
        )
    stray = np.abs(shots.imag - np.median(shots.imag)).max()
    if stray > max(4 * spacing, 0.02 * np.ptp(shots.real)):
        raise EpsiError(
            f"The line is crooked: shots lie up to {stray:.0f} m from a straight line of {np.ptp(shots.real):.0f} "
            "m. Split it into straight parts."
        )
    apart = np.abs(source - receiver)
    if np.quantile(apart[:, 1] - FEATHER * np.hypot(*apart.T), 0.9) > 4 * spacing:
        raise EpsiError(
            f"The line is crooked or 3D: receivers lie up to {apart[:, 1].max():.0f} m to the side of their "
            "shots. Only 2D lines can be processed."
        )


def from_coordinates(headers: np.ndarray, given: Acquisition) -> Positions:
    source, receiver, precision = _metres(headers, given)
    centre = np.concatenate([source, receiver]).mean(axis=0)
    source, receiver = source - centre, receiver - centre
    axes = np.linalg.eigh(source.T @ source + receiver.T @ receiver)[1][:, ::-1]
    # Multiplied out by element: a matrix product may round equal rows differently, and split one shot in two.
    source, receiver = (points[:, :1] * axes[0] + points[:, 1:] * axes[1] for points in (source, receiver))
    _check_straight(source, receiver, precision)
    offset = np.copysign(np.hypot(*(source - receiver).T), source[:, 0] - receiver[:, 0])
    # Face the way the boat sailed, so that the same line gives the same grid however it was stored.
    towed = abs(offset.sum()) > 0.9 * np.abs(offset).sum()
    records = _records(headers)
    heading = offset.sum() if towed else (records - records.mean()) @ source[:, 0]
    sign = -1 if heading < 0 else 1
    return Positions(sign * source[:, 0], sign * offset, precision, "coordinates")


def has_coordinates(headers: np.ndarray) -> bool:
    """Receivers that are all zero, or that sit on their shots, were never filled in; nor were shots that never move."""
    moved = (headers["sx"] != headers["gx"]) | (headers["sy"] != headers["gy"])
    receivers, shots = (any(np.ptp(headers[end + axis].astype(float)) for axis in "xy") for end in "gs")
    return bool(
        moved.any() and (receivers or (shots and headers["gx"].any())) and (shots or not np.ptp(_records(headers)))
    )


def locate(headers: np.ndarray, seismic: np.ndarray, live: np.ndarray, given: Acquisition) -> Positions:
    """The positions of the `live` traces. `seismic` adds the dead ones, but not the auxiliary."""
    if given.near_offset is None and has_coordinates(headers[live]):
        return from_coordinates(headers[live], given)
    if given.near_offset is None and np.ptp(headers["offset"][live].astype(float)):
        return from_offsets(headers[live], given)
    everywhere = from_flags(headers[seismic], given)
    return everywhere._replace(shot=everywhere.shot[live[seismic]], offset=everywhere.offset[live[seismic]])
