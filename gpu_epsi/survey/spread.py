"""Sail lines, guns and streamers, from the coordinates alone. A point is x + iy, and a place along + i across."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.survey.coordinates import Points, middle
from gpu_epsi.survey.fixes import by_shot, continued
from gpu_epsi.survey.headers import EXACT
from gpu_epsi.survey.track import Track
from gpu_epsi.wavefield.measures import evenly

LAYOUT = np.dtype([("source", "c16"), ("receiver", "c16"), ("line", "i2"), ("gun", "i2"), ("streamer", "i2")])
JUMP_GROUPS, JUMP_STEPS = 10, 4  # and usual steps between shots: a longer move may begin another line
SHORTEST_RUN = 6  # shots; fewer between two jumps are wild fixes
ASIDE, ASIDE_SLOPE, SAME_WAY = 6, 0.15, 0.7  # groups, a slope and a cosine, within which a run continues a line
GUNS_APART, SMALLEST_GUN = 0.6, 0.08  # groups, within which guns act as one; and the least share of the shots
WIDEST_TURN = np.radians(65)
OFF_TRACK = 12  # groups from its gun's track; shots that scatter further cover an area
STEEPEST_STREAMER = np.radians(50)
EXAMINED_SHOTS, EXAMINED_RECEIVERS = 7, 10_000


def group_interval(points: Points, numbers: np.ndarray) -> float:
    """Roughly, m: the unit of every tolerance here. It is known before the streamers are, and bad fixes leave it."""
    shots, apart, steps = _shots(numbers), points.source - points.receiver, list[float]()
    for index in evenly(len(shots), EXAMINED_SHOTS):
        own = apart[shots[index][:EXAMINED_RECEIVERS]]
        if len(own := np.unique(own[np.isfinite(own)])) > 1:
            steps += np.abs(_neighbours(own)).tolist()
    return max(float(np.median(steps or 0)), points.precision)


def _continues(run: np.ndarray, earlier: np.ndarray, group: float) -> bool:
    """Whether it lies on the other's straight extension, at either end, and goes the same way."""
    first, second = sorted((earlier, run), key=lambda fixes: (fixes[0] / (earlier[-1] - earlier[0] or 1)).real)
    count = min(len(first), len(second), 4 * SHORTEST_RUN) // SHORTEST_RUN * SHORTEST_RUN
    ends = first[-count:], second[:count]
    before, after = (end[count // 2 :].mean() - end[: count // 2].mean() or 1 for end in ends)
    step = (ends[1].mean() - ends[0].mean()) * abs(before) / before
    return bool(
        np.cos(np.angle(after / before)) > SAME_WAY and abs(step.imag) < ASIDE * group + ASIDE_SLOPE * max(step.real, 0)
    )


def sail_lines(sources: np.ndarray, numbers: np.ndarray, group: float) -> np.ndarray:
    """For each trace, counted in the order of the shots' `numbers`."""
    shot = np.unique(numbers, return_inverse=True)[1]
    fixes = by_shot(sources, shot)
    known, line = np.flatnonzero(np.isfinite(fixes)), np.full(len(fixes), -1)
    moves, last = np.abs(np.diff(fixes[known])), list[np.ndarray]()
    jumps = moves > max(JUMP_GROUPS * group, JUMP_STEPS * float(np.median(moves))) if len(moves) else moves
    for run in np.split(known, 1 + np.flatnonzero(jumps)):
        if len(run) >= SHORTEST_RUN:
            index = next((i for i, earlier in enumerate(last) if _continues(fixes[run], earlier, group)), len(last))
            last[index : index + 1], line[run] = [fixes[run]], index
    if len(last) < 2:
        return np.zeros(len(shot), int)
    placed = np.flatnonzero(line >= 0)
    for stray in np.flatnonzero(line < 0):  # of the runs before and after it, it joins the nearer
        beside = placed[np.clip(np.searchsorted(placed, stray) + np.array([-1, 0]), 0, len(placed) - 1)]
        line[stray] = line[beside[np.nan_to_num(np.abs(fixes[beside] - fixes[stray])).argmin()]]
    return np.asarray(line[shot])


def guns(points: Points, numbers: np.ndarray, group: float) -> np.ndarray:
    """For each trace of one line. They fire in turn, at distinct distances from the track."""
    shot = np.unique(numbers, return_inverse=True)[1]
    fixes, one = by_shot(points.source, shot), np.zeros(len(shot), int)
    known = np.flatnonzero(np.isfinite(fixes))
    if len(known) < 2 * SHORTEST_RUN:
        return one
    nearby = fixes[known][np.clip(np.arange(len(known))[:, None] + np.arange(-3, 4), 0, len(known) - 1)]
    stray = np.abs(fixes[known] - np.median(nearby.real, axis=1) - 1j * np.median(nearby.imag, axis=1))
    known = known[stray <= JUMP_GROUPS * group + JUMP_STEPS * np.median(np.abs(np.diff(fixes[known])))]
    if len(known) < 2 * SHORTEST_RUN:
        return one
    across = Track.through(fixes[known], points.heading, group).places(fixes[known]).imag
    order = np.sort(across)
    clusters = np.split(order, 1 + np.flatnonzero(np.diff(order) > max(GUNS_APART * group, 1.5 * points.precision)))
    centres = np.array([np.median(own) for own in clusters if len(own) > max(SMALLEST_GUN * len(order), 2)])
    if len(centres) < 2:
        return one
    own = np.abs(across[:, None] - centres).argmin(axis=1)
    if np.mean(np.diff(own) != 0) < 0.6 or 4 * np.median(np.abs(across - centres[own])) > np.diff(centres).min():
        return one
    gun = np.full(len(fixes), -1)
    gun[known] = own
    for lost in np.flatnonzero(gun < 0):  # it keeps its turn
        same_turn = known[(known - lost) % len(centres) == 0]
        gun[lost] = gun[same_turn[np.abs(same_turn - lost).argmin()]] if len(same_turn) else 0
    return np.asarray(gun[shot])


def _shots(numbers: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(numbers, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(numbers[order])))


def _neighbours(places: np.ndarray) -> np.ndarray:
    """From some of a shot's receivers to the next, which is sought along the line more than across it."""
    apart = places - places[evenly(len(places), 40), None]
    cost = np.hypot(apart.real, 2 * apart.imag)
    return np.asarray(np.take_along_axis(apart, np.where(cost > EXACT, cost, np.inf).argmin(axis=1)[:, None], 1)[:, 0])


def _slices(places: np.ndarray, group: float) -> list[np.ndarray]:
    """A shot's receivers in slices one group long, each from starboard to port."""
    cell = np.floor((places.real - places.real.min()) / group + 0.37)  # whole groups must not fall on the edges
    order = np.lexsort((places.imag, cell))
    return np.split(places[order], 1 + np.flatnonzero(np.diff(cell[order])))


def _abreast(slices: list[np.ndarray], count: int, group: float) -> np.ndarray:
    """`[slice, streamer]`: those that hold one receiver of each."""
    full = np.array([row for row in slices if len(row) == count]).reshape(-1, count)
    gaps = np.diff(full.imag, axis=1)
    return np.asarray(full[(gaps > np.maximum(0.3 * np.median(gaps) if gaps.size else 0, 0.4 * group)).all(axis=1)])


def _without_lost(slices: list[np.ndarray], whole: np.ndarray, group: float) -> tuple[np.ndarray, np.ndarray]:
    """The curves of a shot that lacks some streamers, and which they are. Their heads keep their places."""
    curve = _abreast(slices, int(np.bincount([len(row) for row in slices]).argmax()), group)
    if len(curve) > 1:
        head = curve[np.abs(curve[:, 0].real).argmin()]
        expected = np.array([continued(head.real, line.real, line.imag) for line in whole.T])
        names = np.abs(expected - head.imag).argmin(axis=0)
        if (np.diff(names) > 0).all():
            return curve, names
    return whole, np.arange(whole.shape[1])


class Streamers(NamedTuple):
    abreast: int
    group: float  # m between receivers, roughly
    angle: float  # to the line, radians

    @classmethod
    def among(cls, places: np.ndarray, numbers: np.ndarray) -> "Streamers":
        """From a few of the fullest shots."""
        shots = _shots(numbers)
        fold = np.array([len(own) for own in shots])
        full = np.flatnonzero(fold >= 0.9 * np.sort(fold)[-min(len(fold), 2)])
        some = [places[shots[index]] for index in full[evenly(len(full), EXAMINED_SHOTS)]]
        steps = np.concatenate([_neighbours(shot) for shot in some])
        along, across = np.median(np.abs(steps.real)), np.median(np.abs(steps.imag))
        group, angle = float(np.hypot(along, across)), float(np.arctan2(across, along))
        if not group or angle > STEEPEST_STREAMER:
            return cls(1, group, angle)
        sliced = [_slices(shot, along) for shot in some]
        counts = np.bincount([len(row) for slices in sliced for row in slices])
        # Dead groups thin some slices, so the most that is common counts.
        count = int(np.flatnonzero(counts >= 0.25 * counts.max())[-1])
        while count > 1 and sum(len(_abreast(slices, count, group)) for slices in sliced) < 0.15 * counts.sum():
            count -= 1
        return cls(count, group, angle)

    def of(self, places: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """For each trace, from starboard. `places` count from abeam of their own shot."""
        streamer = np.zeros(len(places), int)
        if self.abreast == 1:
            return streamer
        shots, along = _shots(numbers), self.group * np.cos(self.angle)
        sliced = [_slices(places[own], along) for own in shots]
        curves = [_abreast(slices, self.abreast, self.group) for slices in sliced]
        whole, doubtful = np.flatnonzero([len(curve) > 1 for curve in curves]), 0
        for index, own in enumerate(shots if len(whole) else ()):
            nearest = whole[np.abs(whole - index).argmin()]
            curve, names = curves[nearest], np.arange(self.abreast)
            if nearest != index:
                curve, names = _without_lost(sliced[index], curve, self.group)
            miss = np.abs([continued(places[own].real, line.real, line.imag) - places[own].imag for line in curve.T])
            streamer[own] = names[miss.argmin(axis=0)]
            doubtful += int((miss.min(axis=0) > 0.35 * np.diff(curves[nearest].imag, axis=1).min()).sum())
        if not len(whole) or doubtful > 0.1 * len(places):
            raise EpsiError(
                f"This is a 3D survey, but its receivers do not lie on {self.abreast} streamers side by side. "
                "Check their coordinates, or give one streamer at a time."
            )
        return streamer


def track_of(points: Points, numbers: np.ndarray, gun: np.ndarray, group: float) -> Track:
    """Midway between the guns. It faces the way that the boat sailed."""
    heading = points.heading
    ahead = ((points.source - points.receiver) / heading).real
    towed = abs(ahead.sum()) > 0.9 * np.abs(ahead).sum()
    forward = (
        ahead.sum() if towed else (numbers - numbers.mean()) @ ((points.source - middle(points.source)) / heading).real
    )
    heading, (sources, first) = -heading if forward < 0 else heading, np.unique(points.source, return_index=True)
    track, gun = Track.through(sources, heading, group), np.unique(gun[first], return_inverse=True)[1]
    if not gun.any():
        return track
    places = track.places(sources)  # left in, the guns' zigzag would turn its ends
    sides = np.array([np.median(places.imag[gun == own]) for own in range(gun.max() + 1)])
    return Track.through(track.points(places - 1j * (sides - sides.mean())[gun]), heading, group)


class Spread(NamedTuple):
    """For each trace of one sail line."""

    along: np.ndarray  # of its shot, m
    inline: np.ndarray  # shot minus receiver, measured along the streamer
    gun: np.ndarray  # from starboard
    streamer: np.ndarray


def _inline(points: np.ndarray, behind: np.ndarray, gather: np.ndarray, group: float) -> np.ndarray:
    """Each streamer's nearest receiver is put a whole number of groups from the shot, so that none shares a station."""
    order = np.lexsort((behind, gather))
    arc = np.r_[0, np.cumsum(np.abs(np.diff(points[order])) * (np.diff(gather[order]) == 0))]
    by_nearness = np.lexsort((np.abs(behind[order]), gather[order]))
    _, first, own = np.unique(gather[order], return_index=True, return_inverse=True)
    head = by_nearness[first]
    inline = np.empty(len(order))
    inline[order] = arc - arc[head][own] + group * np.round(behind[order][head] / group + 0.01)[own]
    return inline


def spread_of(points: Points, numbers: np.ndarray, gun: np.ndarray, group: float) -> Spread:
    """Refuses what is no sail line."""
    track = track_of(points, numbers, gun, group)
    source, receiver = track.places(points.source), track.places(points.receiver)
    sides = np.array([np.median(source.imag[gun == own]) for own in range(gun.max() + 1)])
    stray = np.quantile(np.abs(source.imag - sides[gun]), 0.9)
    if track.widest_turn > WIDEST_TURN or stray > OFF_TRACK * group:
        raise EpsiError(
            "The shots do not follow one line: they cover an area, or the boat turns by more than "
            f"{np.degrees(WIDEST_TURN):.0f} degrees from its mean heading. Split the file at the turns."
        )
    places = receiver - source.real
    streamers = Streamers.among(places, numbers)
    if streamers.angle > STEEPEST_STREAMER:
        raise EpsiError(
            f"The receivers lie in rows at {np.degrees(streamers.angle):.0f} degrees to the line of shots, as on the "
            "sea bed. Only receivers that lie along the line, as on towed streamers, can be processed."
        )
    streamer = streamers.of(places, numbers)
    gather = np.unique(numbers, return_inverse=True)[1] * streamers.abreast + streamer
    inline = _inline(points.receiver, -places.real, gather, streamers.group or group)
    return Spread(source.real - source.real.min(), inline, np.argsort(np.argsort(sides))[gun], streamer)
