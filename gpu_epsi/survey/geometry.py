"""Assign the live traces to stations at the receiver spacing."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from gpu_epsi.errors import EpsiError
from gpu_epsi.findings import Finding
from gpu_epsi.survey.headers import DEPTHS, EXACT, FLAGS, SPACINGS, Acquisition, Depths, header_depths
from gpu_epsi.survey.kinds import Roles
from gpu_epsi.survey.numbering import repeats
from gpu_epsi.survey.positions import Positions, locate
from gpu_epsi.survey.sea_bed import refuse_sea_bed
from gpu_epsi.survey.spread import LAYOUT

NEARLY_DEAD = 0.1  # of the neighbouring traces' peak
COARSEST_SHOTS = 8  # stations; between sparser shots a flat earth predicts better than interpolation
FEWEST_TRACES, FEWEST_SHOTS = 4, 4
NEGLIGIBLE = 0.1  # of the group interval: a small part of the shortest wavelength that the groups sample


@dataclass(frozen=True)
class Provenance:
    fields: tuple[str, ...] = ()  # of the trace headers, that were used
    doubts: tuple[Finding, ...] = ()
    projection: str = ""  # of geographic coordinates, as PROJ text
    side_is_assumed: bool = False  # the streamer was put behind a boat that sails towards higher numbers


@dataclass(frozen=True)
class Geometry:
    """One entry for each live trace."""

    trace: np.ndarray  # its index in the input
    shot: np.ndarray  # the station; for flat earths, the gather's number
    offset: np.ndarray  # shot minus receiver, in stations
    signed_distance: np.ndarray  # the true offset, m
    delay: np.ndarray  # the time of the first sample, s
    dx: float
    flat: bool  # each gather is solved alone, as a flat earth
    origin: str
    peak: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of its samples
    stated_depths: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # as `Depths`
    provenance: Provenance = Provenance()
    layout: np.ndarray = field(default_factory=lambda: np.zeros(0, LAYOUT))  # x and y; line, gun and streamer
    beside: np.ndarray = field(default_factory=lambda: np.zeros(0))  # m from its station to the shot's true position
    straight: bool = True  # one gun and one streamer, on one straight line

    @property
    def abreast(self) -> bool:
        """Whether there are several guns or streamers, side by side."""
        return not (self.straight or self.flat) and bool(self.layout["gun"].any() or self.layout["streamer"].any())

    @cached_property
    def sublines(self) -> list[np.ndarray]:
        """The entries of each gun and streamer of each sail line, from that with the nearest offsets."""
        if self.straight or self.flat:
            return [np.arange(len(self.trace))]
        layout = self.layout
        key = (layout["line"].astype(np.int64) << 32) + (layout["gun"].astype(np.int64) << 16) + layout["streamer"]
        order = np.argsort(key, kind="stable")
        parts = np.split(order, 1 + np.flatnonzero(np.diff(key[order])))
        fullest = max(map(len, parts))
        nearness = np.round(self.distance / (NEGLIGIBLE * self.dx))
        return sorted(parts, key=lambda own: (2 * len(own) < fullest, nearness[own].min()))

    @property
    def subline(self) -> np.ndarray:
        """For each entry, its place among those."""
        numbers = np.zeros(len(self.trace), int)
        for number, entries in enumerate(self.sublines):
            numbers[entries] = number
        return numbers

    @cached_property
    def sail_lines(self) -> list[tuple[int, int]]:
        """The first station of each, and the one after its last. No window is as wide as the gaps between them."""
        if self.straight or self.flat or not self.layout["line"].any():
            return [(0, self.stations)]
        low, high = np.minimum(self.shot, self.receiver), np.maximum(self.shot, self.receiver)
        lines = (self.layout["line"] == line for line in np.unique(self.layout["line"]))
        return [(int(low[own].min()), int(high[own].max()) + 1) for own in lines]

    @property
    def depths(self) -> Depths:
        return Depths(*self.stated_depths.T)

    @cached_property
    def reach(self) -> int:
        return int(np.abs(self.offset).max())

    @cached_property
    def offset_range(self) -> tuple[int, int]:
        """The stations that a shot and its receivers span."""
        return min(int(self.offset.min()), 0), max(int(self.offset.max()), 0)

    @cached_property
    def nearest(self) -> int:
        return int(np.abs(self.offset).min())

    @cached_property
    def position(self) -> np.ndarray:
        """Of the shot, m along the line."""
        return self.shot * self.dx + (self.beside if len(self.beside) else 0)

    @cached_property
    def distance(self) -> np.ndarray:
        return np.abs(self.signed_distance)

    @property
    def receiver(self) -> np.ndarray:
        return self.shot - self.offset

    @cached_property
    def stations(self) -> int:
        return 2 * self.reach + 1 if self.flat else int(max(self.shot.max(), self.receiver.max())) + 1

    @cached_property
    def shots(self) -> np.ndarray:
        return np.unique(self.shot)

    @cached_property
    def nearest_traces(self) -> np.ndarray:
        """The input index of each shot's nearest trace."""
        order = np.lexsort((-self.offset, np.abs(self.offset) if self.straight else self.distance, self.shot))
        return self.trace[order[np.unique(self.shot[order], return_index=True)[1]]]

    @property
    def shot_step(self) -> float:
        return float(np.median(np.diff(self.shots))) if len(self.shots) > 1 else 1.0

    def select(self, chosen: np.ndarray) -> "Geometry":
        arrays = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        entries = np.flatnonzero(chosen) if chosen.dtype == bool else chosen  # `take` is far quicker on records
        arrays = {name: array for name, array in arrays.items() if np.ndim(array) and len(array)}
        return replace(self, **{name: array.take(entries, axis=0) for name, array in arrays.items()})


def _gathers(positions: Positions) -> np.ndarray:
    """Number the shots along the line. A midpoint gather, in which no two traces share a shot, counts as one."""
    gather = np.unique(np.round(positions.shot / EXACT), return_inverse=True)[1]
    if positions.layout is not None and not positions.straight:  # each streamer has its own
        line, gun, streamer = (positions.layout[name].astype(np.int64) for name in ("line", "gun", "streamer"))
        key = ((line * (gather.max() + 1) + gather) * (gun.max() + 1) + gun) * (streamer.max() + 1) + streamer
        return np.unique(key, return_inverse=True)[1]
    midpoints = positions.shot - positions.offset / 2
    if gather.max() + 1 > len(gather) / 2 and np.ptp(midpoints) < 0.25 * np.ptp(positions.offset):
        return np.zeros(len(gather), int)
    return gather


def _spacing(steps: np.ndarray, fold: int, precision: float) -> float:
    """The mean step, since headers round each one.

    Streamers are built in halves of a metre or of 25 m, so it is snapped to an eighth if rounding explains that.
    """
    typical = np.median(steps)
    stations = np.round(steps / typical)
    usable = (stations >= 1) & (stations <= 2)
    dx = float(steps[usable].sum() / stations[usable].sum()) if usable.any() else float(typical)
    tidy = round(8 * dx) / 8
    return tidy if abs(dx - tidy) * fold <= max(1.5 * precision, 0.02 * dx) else dx


def _nearest_stations(values: np.ndarray) -> np.ndarray:
    """Round after removing the common fraction, so that values near a half do not fall both ways."""
    mean = np.exp(2j * np.pi * values).mean()
    phase = np.angle(mean * np.exp(-0.01j)) / (2 * np.pi) if abs(mean) > 0.3 else 0.0
    return np.round(values - phase).astype(np.int64)


def _layout(positions: Positions) -> np.ndarray:
    """Without coordinates, x is along the line."""
    if positions.layout is not None:
        return positions.layout
    layout = np.zeros(len(positions.shot), LAYOUT)
    layout["source"], layout["receiver"] = positions.shot, positions.shot - positions.offset
    return layout


def _shot_stations(shots: np.ndarray, layout: np.ndarray, dx: float, reach: int) -> np.ndarray:
    """Each gun is rounded alone. Sail lines follow each other, further apart than the longest is long."""
    stations, key = np.zeros(len(shots), np.int64), layout["line"].astype(np.int64) << 16 | layout["gun"]
    for own in (key == value for value in np.unique(key)):
        stations[own] = _nearest_stations((shots[own] - shots.min()) / dx)
    return np.asarray(stations + layout["line"].astype(np.int64) * 3 * (stations.max() + 2 * reach + 1))


def _beside(positions: Positions, stations: np.ndarray, layout: np.ndarray, dx: float) -> np.ndarray:
    """What rounding to stations lost, unless that is within the precision of the headers."""
    beside = positions.shot - dx * stations
    for own in (layout["line"] == line for line in np.unique(layout["line"])):
        beside[own] -= np.median(beside[own])
    return np.where(np.abs(beside) > 1.5 * positions.precision, beside, 0)


def place(
    trace: np.ndarray, positions: Positions, delay: np.ndarray, levels: np.ndarray, dx: float | None, keep_faint: bool
) -> Geometry:
    gather = _gathers(positions)
    order = np.lexsort((positions.offset, gather))
    same_shot = np.diff(gather[order]) == 0
    steps = np.diff(positions.offset[order])[same_shot]
    fold = int(np.bincount(gather).max())
    if fold < FEWEST_TRACES or not np.ptp(positions.offset):
        raise EpsiError(
            f"These look like stacked data or a single offset: no shot has {FEWEST_TRACES} live traces at "
            "different offsets. Give shot gathers."
        )
    for twin in np.flatnonzero(same_shot)[steps < EXACT / 10][:1]:
        first, second = sorted(trace[order[twin : twin + 2]] + 1)
        raise EpsiError(
            f"Traces {first} and {second} are duplicates: they have the same shot and receiver by their "
            f"{positions.origin}. Remove one; or if it is auxiliary or another sensor's, give it that trace code."
        )
    dx = dx or _spacing(steps, fold, positions.precision)
    layout = _layout(positions)
    distance = np.abs(positions.offset if positions.straight else layout["source"] - layout["receiver"])
    spread, length = max(distance.max(), np.abs(positions.offset).max()) / dx, np.ptp(positions.shot) / dx
    shots = np.unique(positions.shot[(layout["line"] == 0) & (layout["gun"] == 0)])
    typical_step = np.median(np.diff(shots)) / dx if gather.max() and len(shots) > 1 else 0
    if (
        not SPACINGS[0] <= dx <= SPACINGS[1]
        or spread > 8 * fold + 200
        or length > 20 * (gather.max() * typical_step + spread)
        or length > 1e8
    ):
        raise EpsiError(
            f"The {positions.origin} imply an absurd grid: {length + spread:.0f} stations of {dx:.4g} m, "
            "with offsets to "
            f"{distance.max():.0f} m, for {len(trace)} traces. Check them and their scalar, or give {FLAGS}."
        )

    count = gather.max() + 1 if positions.straight else len(shots)
    flat = bool(count < FEWEST_SHOTS or typical_step > COARSEST_SHOTS + 0.5)
    offset = _nearest_stations((distance if flat else np.abs(positions.offset)) / dx)
    offset = np.copysign(offset, positions.offset).astype(np.int64)
    on_station = np.abs(distance - np.abs(offset) * dx) <= max(1.5 * positions.precision, 0.005 * dx)
    shot = gather if flat else _shot_stations(positions.shot, layout, dx, int(np.abs(offset).max()))
    alive = np.empty(len(trace), bool)
    alive[order] = keep_faint or levels[order] > NEARLY_DEAD * median_filter(levels[order], 7, mode="mirror")
    if not flat:
        shot = shot - min(shot[alive].min(), (shot - offset)[alive].min())
    return Geometry(
        trace,
        shot,
        offset,
        np.where(on_station, offset * dx, np.copysign(distance, positions.offset)),
        delay,
        dx,
        flat,
        positions.origin,
        levels,
        layout=layout,
        beside=np.zeros(len(shot)) if flat else _beside(positions, shot, layout, dx),
        straight=positions.straight,
    ).select(alive)


def _refuse_repeated_records(headers: np.ndarray, positions: Positions) -> None:
    """Without coordinates, nothing says whether such a shot was fired again in its place, or is the next one."""
    again = repeats(np.round(positions.shot / EXACT), np.round(positions.offset / EXACT)) > 0
    if positions.straight and again.sum() >= FEWEST_TRACES and "sx" not in positions.fields:
        records, counts = np.unique(headers["record"][again], return_counts=True)
        record = records[counts.argmax()]
        if 3 * counts.max() > (headers["record"] == record).sum() and 2 * len(records) < len(
            np.unique(headers["record"])
        ):
            raise EpsiError(
                f"Record {record} is there twice, as two shots or as duplicates, and no coordinates tell them apart. "
                "Renumber the records, remove one, or count shots by another field with --header record=BYTE:TYPE."
            )


def survey(
    headers: np.ndarray,
    levels: np.ndarray,
    roles: Roles,
    given: Acquisition,
    positions: Positions | None = None,
    keep_faint: bool = False,
) -> Geometry:
    """`levels` is each trace's peak. The `positions` of the live traces are found, unless they are given."""
    live = roles.live
    refuse_sea_bed(headers, roles, given.feet)
    positions = positions or locate(headers, roles.on_streamer, live, given)
    _refuse_repeated_records(headers[live], positions)
    delay = headers["delay"][live]
    geometry = place(np.flatnonzero(live), positions, delay, levels[live], given.receiver_spacing, keep_faint)
    depths, ignored = header_depths(headers[geometry.trace], given.feet)
    extras = [name for name in ("kind", "interval", "delay", "weight", *DEPTHS, "depth_scalar") if headers[name].any()]
    used, doubts = tuple(dict.fromkeys((*positions.fields, *extras))), (*roles.doubts, *positions.doubts, *ignored)
    provenance = Provenance(used, doubts, positions.projection, positions.side_is_assumed)
    return replace(geometry, stated_depths=np.stack(depths, axis=1), provenance=provenance)
