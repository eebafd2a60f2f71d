"""Where each shot and receiver lies along the line: from coordinates, offsets, navigation or the user's flags."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.survey import coordinates, fixes
from gpu_epsi.survey.coordinates import Points
from gpu_epsi.survey.headers import COORDINATES, EXACT, FLAGS, FOOT, Acquisition, Navigation
from gpu_epsi.survey.numbering import SHOT_FIELDS, Shots, count_channels, count_shots, repeats
from gpu_epsi.survey.offsets import signed_offsets, unrounded
from gpu_epsi.survey.spread import LAYOUT, group_interval, guns, sail_lines, spread_of, track_of
from gpu_epsi.survey.straightness import is_straight

COARSE = 0.25  # of the group interval: coordinates that are rounded more than this give way to the offsets
FINE = 0.05  # of the group interval: coordinates that are rounded less than this give a true step between groups
NAVIGATED = 0.01  # m: the precision of a navigation table, which holds two decimals as a rule
LEAST_MOVE = 0.01  # between fixes; shots are further apart than this in metres, and closer in degrees
MOST_UNNAVIGATED = 0.2  # of the shots
COORDINATE_FIELDS: tuple[str, ...] = (*COORDINATES, "scalar", "units")


class Positions(NamedTuple):
    shot: np.ndarray  # metres along the line
    offset: np.ndarray  # shot minus receiver, with the size of their true distance
    precision: float  # metres; smaller differences are the rounding of the headers
    origin: str
    fields: tuple[str, ...] = ()  # of the headers, that it came from
    doubts: tuple[Finding, ...] = ()
    layout: np.ndarray | None = None  # as `LAYOUT`, where there are coordinates
    straight: bool = True  # or else `shot` is along each line's track, and `offset` along each streamer
    projection: str = ""
    side_is_assumed: bool = False


def _spaced(shots: Shots, given: Acquisition) -> tuple[np.ndarray, tuple[Finding, ...]]:
    if not shots.number.any() or given.navigation:
        return np.zeros(len(shots.number)), ()
    if given.shot_spacing is None:
        raise EpsiError(
            f"The {len(np.unique(shots.number))} shots have no coordinates: give the distance between them with "
            "--shot-spacing, or their positions with --navigation."
        )
    spacing = float(-given.shot_spacing if given.astern else given.shot_spacing)
    return shots.number * spacing, (Finding(Kind.RECORDS_RESTART, (shots.restarts,)),) * bool(shots.restarts)


def from_flags(headers: np.ndarray, given: Acquisition) -> Positions:
    """`headers` includes the dead traces, which hold their places on the streamer."""
    if given.near_offset is None or given.receiver_spacing is None:
        raise EpsiError(
            f"The headers hold no usable coordinates or offsets (is this stacked data?): give {FLAGS}, or say where "
            "they are with --header."
        )
    shots = count_shots(headers)
    channel = count_channels(headers, shots)
    offset = given.near_offset + (channel.max() - channel if given.far_first else channel) * given.receiver_spacing
    if given.shot_spacing is None and not given.navigation and (found := _behind_fixes(headers, offset, shots, given)):
        return found
    shot, doubts = _spaced(shots, given)
    return Positions(shot, offset, EXACT, "flags", (shots.field, "channel"), doubts, side_is_assumed=True)


def _behind_fixes(headers: np.ndarray, offset: np.ndarray, shots: Shots, given: Acquisition) -> Positions | None:
    """A streamer that flags describe, behind sources that the headers place. None if they do not."""
    if not shots.number.any() or not any(np.ptp(headers[name].astype(float)) for name in ("sx", "sy")):
        return None
    points = coordinates.as_stated(headers, given.feet)
    found = _behind_sources(points._replace(receiver=points.source), offset, shots.number, given.astern)
    fields = shots.field, "channel", "sx", "sy", "scalar", "units"
    return found._replace(precision=EXACT, origin="source coordinates and flags", fields=fields)


def from_offsets(headers: np.ndarray, given: Acquisition) -> Positions:
    shots = count_shots(headers)
    shot, doubts = _spaced(shots, given)
    offset, precision = signed_offsets(headers, -shot if given.astern else shot, given.feet)
    fields = shots.field, "offset"
    return Positions(shot, offset, precision, "offsets and record numbers", fields, doubts, side_is_assumed=True)


def _on_axis(points: Points, numbers: np.ndarray, origin: str) -> Positions | None:
    """None unless they lie on one straight line."""
    source, receiver = coordinates.on_axis(points)
    if not is_straight(source, receiver, points.precision):
        return None
    offset = np.copysign(np.hypot(*(source - receiver).T), source[:, 0] - receiver[:, 0])
    # Face the way the boat sailed, so that the same line gives the same grid however it was stored.
    towed = abs(offset.sum()) > 0.9 * np.abs(offset).sum()
    heading = offset.sum() if towed else (numbers - numbers.mean()) @ source[:, 0]
    sign = -1 if heading < 0 else 1
    return Positions(sign * source[:, 0], sign * offset, points.precision, origin)


def _laid_out(points: Points, numbers: np.ndarray, layout: np.ndarray, group: float, origin: str) -> Positions:
    """`layout` has its lines and guns already, and gets the rest."""
    layout["source"], layout["receiver"] = points.source, points.receiver
    found = _on_axis(points, numbers, origin)
    if not found or layout["line"].any() or layout["gun"].any():
        shot, offset = np.zeros((2, len(layout)))
        for line in range(layout["line"].max() + 1):
            own = layout["line"] == line
            shot[own], offset[own], layout["gun"][own], layout["streamer"][own] = spread_of(
                points.select(own), numbers[own], layout["gun"][own], group
            )
        found = Positions(shot, offset, points.precision, origin, straight=False)
    return found._replace(layout=layout, projection=points.projection)


def _lines_and_guns(points: Points, numbers: np.ndarray, group: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """As `LAYOUT`; and the traces of each gun of each line, whose fixes can be checked against each other."""
    layout, parts = np.zeros(len(numbers), LAYOUT), []
    layout["line"] = sail_lines(points.source, numbers, group)
    for line in range(layout["line"].max() + 1):
        own = np.flatnonzero(layout["line"] == line)
        layout["gun"][own] = gun = guns(points.select(own), numbers[own], group)
        parts += [own[gun == index] for index in range(gun.max() + 1)]
    return layout, parts


def _summed(doubts: list[Finding]) -> list[Finding]:
    """One of each kind. Their figures are counts."""
    kinds = dict.fromkeys(doubt.kind for doubt in doubts)
    return [Finding(kind, tuple(map(sum, zip(*(d.figures for d in doubts if d.kind is kind))))) for kind in kinds]


def _apart(numbers: np.ndarray, points: Points, channels: np.ndarray) -> np.ndarray:
    """Two shots that share a number get one each, if their sources lie apart."""
    again = repeats(numbers, channels)
    if not 0 < again.mean() < 0.4:
        return numbers
    _, first, shot = np.unique(numbers + 1j * again, return_index=True, return_inverse=True)
    same_number = np.diff(numbers[first]) == 0
    moved = same_number & (np.abs(np.diff(points.source[first])) > 2 * points.precision)
    return np.asarray((numbers[first] + np.r_[0, np.cumsum(moved)])[shot])


def _shot_numbers(headers: np.ndarray, points: Points, shots: Shots) -> np.ndarray:
    """Records that start again at the same points are further streamers of the same shots."""
    if not shots.restarts:
        return _apart(shots.number, points, count_channels(headers, shots))
    keys = np.stack([headers[shots.field], points.source.real, points.source.imag], axis=1)
    _, first, same = np.unique(np.nan_to_num(keys), axis=0, return_index=True, return_inverse=True)
    return shots.number[first][same.ravel()] if np.ptp(headers[shots.field].astype(float)) else shots.number


def from_coordinates(headers: np.ndarray, given: Acquisition) -> Positions:
    shots, fields = count_shots(headers), COORDINATE_FIELDS
    if has_offsets(headers):
        points, offsets, doubts = coordinates.reconciled(headers, given.feet)
        fields += ("offset",)
    else:
        points, offsets, doubts = coordinates.as_stated(headers, given.feet), np.zeros(len(headers)), []
    numbers, channels = _shot_numbers(headers, points, shots), count_channels(headers, shots)
    group = group_interval(points, numbers)
    (layout, parts), more = _lines_and_guns(points, numbers, group), []
    for own in parts:
        mended, found = fixes.mended(points.select(own), offsets[own], numbers[own], channels[own], group)
        points.source[own], points.receiver[own] = mended.source, mended.receiver
        more += found
    placed, more = _laid_out(points, numbers, layout, group, "coordinates"), _summed(more)
    shot, offset, precision = placed[:3]
    unit = FOOT if given.feet else 1.0
    even = unrounded(offsets, channels, unit) if placed.straight and precision >= unit else None
    if even is not None or (
        placed.straight and offsets.any() and precision > max(COARSE * coordinates.offset_spacing(offsets), unit)
    ):
        offsets = offsets if even is None else even
        more.append(Finding(Kind.COARSE_COORDINATES, (precision,)))
        one_sided = np.ptp(np.sign(offset[np.abs(offsets) > 2 * precision])) == 0
        offset = np.copysign(
            offsets, 1 if one_sided else np.sign(offsets @ offset) * offsets if offsets.min() < 0 else offset
        )
        shot = fixes.smoothed(shot, numbers, precision)
        placed = placed._replace(shot=shot, offset=offset, precision=unit if even is None else EXACT)
    return placed._replace(fields=(shots.field, *fields), doubts=(*doubts, *more))


def _behind_sources(
    points: Points, offset: np.ndarray, numbers: np.ndarray, astern: bool, heading: complex | None = None
) -> Positions:
    """Receivers that are known only by their offsets follow the track.

    Without a heading, the boat sails towards higher numbers, or if `astern` towards lower ones.
    """
    numbers, assumed = numbers.max() - numbers if astern else numbers, heading is None
    sources, moved, precision = points.source.copy(), 0, points.precision
    group = coordinates.offset_spacing(offset)
    layout, parts = _lines_and_guns(points, numbers, max(group, precision))
    for own in parts:
        shots, shot = np.unique(numbers[own], return_inverse=True)
        mended, changed = fixes.mended_shots(fixes.by_shot(sources[own], shot), shots, precision)
        sources[own], moved = mended[shot], moved + int(changed.sum())
    doubts = (Finding(Kind.SHOTS_MENDED, (moved,)),) * bool(moved)
    if heading is None:
        known = np.isfinite(sources)
        heading = complex((numbers - numbers[known].mean())[known] @ sources[known]) or 1
    points = points._replace(source=sources, receiver=sources - heading / abs(heading) * offset)
    if len(parts) == 1 and (found := _on_axis(points, numbers, "")):
        along = found.shot * (np.sign(found.offset @ offset) or 1)
        if precision > COARSE * group:
            along = fixes.smoothed(along, numbers, precision)
        layout["source"], layout["receiver"] = sources, points.receiver
        return Positions(along, offset, precision, "", (), doubts, layout, True, points.projection, assumed)
    for line in range(layout["line"].max() + 1):
        own = layout["line"] == line
        track = track_of(Points(sources[own], sources[own], precision), numbers[own], layout["gun"][own], group)
        points.receiver[own] = track.points(track.places(sources[own]).real - offset[own] + 0j)
    return _laid_out(points, numbers, layout, group, "")._replace(doubts=doubts, side_is_assumed=assumed)


def from_one_point(headers: np.ndarray, given: Acquisition) -> Positions | None:
    """From offsets and one pair of coordinates. How that moves within a shot shows what it is the position of."""
    shots = count_shots(headers)
    points = coordinates.as_stated(headers, given.feet)
    point = points.source if any(np.ptp(headers[name].astype(float)) for name in ("sx", "sy")) else points.receiver
    offset, precision = signed_offsets(headers, shots.number, given.feet)
    shot = np.unique(shots.number, return_inverse=True)[1]
    moves = (np.diff(shot) == 0) & (np.diff(offset) != 0) & np.isfinite(np.diff(point))
    if not moves.any() or not np.ptp(np.abs(point[np.isfinite(point)])):
        return None
    slopes = -np.diff(point)[moves] / np.diff(offset)[moves]
    slope = (
        coordinates.middle(slopes)
        if points.precision < FINE * np.median(np.abs(np.diff(offset)[moves]))
        else complex(np.mean(slopes[np.abs(slopes) < 3].tolist() or 9))
    )
    share = round(2 * abs(slope)) / 2
    if share > 1 or abs(abs(slope) - share) > 0.1:
        return None
    heading = slope / abs(slope) if share else None
    sources = point + share * (heading or 0) * offset
    found = _behind_sources(
        points._replace(source=sources, receiver=sources), offset, shots.number, given.astern, heading
    )
    what = Finding(Kind.ONE_POINT, (("sources", "midpoints", "receivers")[int(2 * share)],))
    fields = shots.field, "offset", *COORDINATE_FIELDS
    return found._replace(
        precision=precision, origin="coordinates and offsets", fields=fields, doubts=(what, *found.doubts)
    )


def _navigated(headers: np.ndarray, positions: Positions, navigation: Navigation, astern: bool) -> Positions:
    """With its shots where the navigation puts them."""
    fields: tuple[str, ...] = SHOT_FIELDS[::-1] if navigation.by_point else SHOT_FIELDS
    field = max(fields, key=lambda name: np.isin(np.unique(headers[name]), navigation.records).sum())
    records = np.round(headers[field]).astype(np.int64)
    missing = np.setdiff1d(records, navigation.records)
    if len(missing) > MOST_UNNAVIGATED * len(np.unique(records)):
        raise EpsiError(
            f"The navigation in {navigation.name} lacks {len(missing)} of the {len(np.unique(records))} records, "
            "such as "
            f"{missing[0]}. Its own run from {navigation.records[0]} to {navigation.records[-1]}."
        )
    points = navigation.points @ np.array([1, 1j])
    points = coordinates.without_lost_fixes(points, coordinates.DEGREE if navigation.geographic else 1.0)
    points, projection = coordinates.from_degrees(points) if navigation.geographic else (points, "")
    sources = np.where(
        np.isin(records, missing), np.nan, points[np.searchsorted(navigation.records, records).clip(0, len(points) - 1)]
    )
    steps = np.abs(np.diff(points))
    if np.ptp(records) and not (steps > LEAST_MOVE).any():
        raise EpsiError(
            f"The sources in {navigation.name} hardly move. If they are in degrees, "
            "name the columns longitude and latitude."
        )
    found = _behind_sources(Points(sources, sources, NAVIGATED, projection), positions.offset, records, astern)
    kept = [doubt for doubt in positions.doubts if doubt.kind is not Kind.SHOTS_MENDED]
    origin = "navigation and " + positions.origin.removesuffix(" and record numbers")
    fields, doubts = (field, *positions.fields), (*kept, *found.doubts)
    return found._replace(precision=positions.precision, origin=origin, fields=fields, doubts=doubts)


def has_offsets(headers: np.ndarray) -> bool:
    return bool(np.ptp(headers["offset"].astype(float)))


def has_coordinates(headers: np.ndarray) -> bool:
    """Receivers that are all zero, or that sit on their shots, were never filled in; nor were shots that never move."""
    moved = (headers["sx"] != headers["gx"]) | (headers["sy"] != headers["gy"])
    receivers, shots = (any(np.ptp(headers[end + axis].astype(float)) for axis in "xy") for end in "gs")
    if not moved.any() or not (receivers or (shots and headers["gx"].any())):
        return False
    if shots or count_shots(headers).number.any():
        return shots
    far = min(np.hypot(headers["gx"].astype(float), headers["gy"])) > 2 * np.abs(headers["offset"].astype(float)).max()
    return bool(headers["sx"].any() or headers["sy"].any() or not (far and has_offsets(headers)))


def distances(headers: np.ndarray, feet: bool) -> tuple[np.ndarray, np.ndarray, list[Finding]]:
    """For traces in any order: the offsets' sizes and the midpoints, m, which are NaN without coordinates."""
    ends = [headers[end + "x"] + 1j * headers[end + "y"] for end in "sg"]
    if not (ends[0] != ends[1]).any() or not all(np.ptp(np.abs(end)) for end in ends):
        return np.abs(headers["offset"] * (FOOT if feet else 1.0)), np.full(len(headers), np.nan + 0j), []
    if has_offsets(headers):
        points, offsets, doubts = coordinates.reconciled(headers, feet)
    else:
        points, offsets, doubts = coordinates.as_stated(headers, feet), np.zeros(len(headers)), []
    sizes = np.abs(offsets) if offsets.any() else np.nan_to_num(np.abs(points.source - points.receiver))
    return sizes, (points.source + points.receiver) / 2, doubts


def _from_headers(headers: np.ndarray, given: Acquisition) -> Positions | None:
    if given.navigation and has_offsets(headers):
        return from_offsets(headers, given)
    if has_coordinates(headers):
        return from_coordinates(headers, given)
    if not has_offsets(headers):
        return None
    lone = (
        given.shot_spacing is None
        and any(headers[name].any() for name in COORDINATES)
        and count_shots(headers).number.any()
    )
    return (from_one_point(headers, given) if lone else None) or from_offsets(headers, given)


def locate(headers: np.ndarray, on_streamer: np.ndarray, live: np.ndarray, given: Acquisition) -> Positions:
    """The positions of the `live` traces. `on_streamer` adds the dead ones, but not the auxiliary."""
    own = headers if live.all() else headers[live]
    positions = _from_headers(own, given) if given.near_offset is None else None
    if positions is None:
        positions = from_flags(headers[on_streamer], given)
        kept = live[on_streamer]
        layout = None if positions.layout is None else positions.layout[kept]
        positions = positions._replace(shot=positions.shot[kept], offset=positions.offset[kept], layout=layout)
    return _navigated(own, positions, given.navigation, given.astern) if given.navigation else positions
