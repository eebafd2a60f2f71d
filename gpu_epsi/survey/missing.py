"""Where the input's dead traces would have been recorded, by their record and channel numbers."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.survey.window import Window


class Missing(NamedTuple):
    """One entry for each dead trace that lies within the live ones' reach."""

    trace: np.ndarray  # its index in the input
    template: np.ndarray  # that of a live trace of the nearest shot
    position: np.ndarray  # of its shot, m along the line
    offset: np.ndarray  # signed, m

    def select(self, chosen: np.ndarray) -> "Missing":
        return Missing(*(part[chosen] for part in self))

    def among(self, traces: np.ndarray) -> "Missing":
        """Those whose templates are among these of the input's traces."""
        return self.select(np.isin(self.template, traces))


def _by_number(numbers: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, float]:
    """The values at the `wanted` numbers; and by how much the given ones typically differ from their number's mean."""
    known, place = np.unique(numbers, return_inverse=True)
    means = np.bincount(place, values) / np.bincount(place)
    slope = (means[-1] - means[0]) / max(known[-1] - known[0], 1)  # for the numbers beyond the ends
    found = np.interp(wanted, known, means) + slope * (wanted - wanted.clip(known[0], known[-1]))
    return found, float(np.std(values - means[place]))


def missing_of(line: Window) -> Missing:
    """None on a sail line, or where the numbers do not say where the live traces are."""
    geometry, numbers = line.geometry, line.numbers
    if numbers is None or not geometry.straight:
        return Missing(*np.zeros((4, 0), int))
    trace = np.setdiff1d(np.flatnonzero(numbers[:, 0] >= 0), geometry.trace)
    (record, channel), (records, channels) = numbers[trace].T, numbers[geometry.trace].T
    receivers, slack = geometry.position - geometry.signed_distance, geometry.dx / 2
    position, shots_misfit = _by_number(records, geometry.position, record)
    offset, towed_misfit = _by_number(channels, geometry.signed_distance, channel)
    receiver, fixed_misfit = _by_number(channels, receivers, channel)
    offset = offset if towed_misfit <= fixed_misfit else position - receiver
    templates = np.flatnonzero(np.isin(geometry.trace, geometry.nearest_traces))
    templates = templates[np.argsort(geometry.position[templates])]
    shots = geometry.position[templates]
    nearest = templates[np.searchsorted((shots[1:] + shots[:-1]) / 2, position)]
    usable = (np.abs(offset) < geometry.distance.max() + slack) & (
        max(shots_misfit, min(towed_misfit, fixed_misfit)) < slack
    )
    if geometry.flat:
        position = geometry.position[nearest]
    else:
        ends, stations = np.stack([position, position - offset]), np.r_[shots, receivers]
        usable &= ((ends > stations.min() - slack) & (ends < stations.max() + slack)).all(axis=0)
    return Missing(trace, geometry.trace[nearest], position, offset).select(usable)
