"""Good, doubtful or poor, and why. The suite `verdicts` of the benchmarks calibrates the limits."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpu_epsi.assessment.remainder import Remainder
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.wavefield.scene import FEW_EVENTS

MOST_LEFT = (0.16, 0.45)  # of the removed multiples' energy, for a good result and for a doubtful one
LEAST_KEPT = (0.8, 0.7)  # of each planted primary, and of all but one: a share is uncertain by about 0.05
LEAST_LOSS = 0.02  # of the primaries and the noise, which any fit takes, and the audit is too coarse to see
NOTHING_REMOVED = "No multiples were removed: there are none, primaries cancel them, or they cannot be predicted."
CAUSES = {Kind.WRONG_UNIT, Kind.WRONG_ORDER, Kind.WRONG_DELAY, Kind.WRONG_DEPTH}
DOUBTS = {
    Kind.AMBIGUOUS,
    Kind.HELD_IN_VAIN,
    Kind.GAIN_CONTROL,
    Kind.TIME_ZERO_DOUBTED,
    Kind.WEAKENED,
    Kind.UNREVERSED,
    Kind.SOME_WITHOUT_MULTIPLES,
}


class Grade(IntEnum):
    GOOD = 0
    DOUBTFUL = 1
    POOR = 2

    def __str__(self) -> str:
        return self.name.lower()


class Reason(NamedTuple):
    grade: Grade
    text: str


class Stretch(NamedTuple):
    """Some neighbouring shots, and what is left in a few of them."""

    traces: tuple[int, int]  # the input's indices of a trace of the first shot, and of the last
    remainder: Remainder
    gathers: int  # that were measured


class Verdict(NamedTuple):
    grade: Grade
    reasons: list[str]  # the gravest first
    multiples_left: float | None  # their energy over that of the removed ones; None if none were removed


def _left(remainder: Remainder, kept: list[float]) -> float:
    """Filters that take a share of nearly all planted primaries take it of the true ones too, and of the noise."""
    lost = max(1 - float(np.quantile(kept or [1], 0.75)), LEAST_LOSS)
    return remainder.mispredicted + remainder.predictable + lost * remainder.kept / remainder.removed


def _of_multiples(stretches: list[Stretch], kept: list[float]) -> tuple[list[Reason], float | None]:
    remainder = Remainder.of_all([stretch.remainder for stretch in stretches])
    if not remainder.removed:
        return [Reason(Grade.DOUBTFUL, NOTHING_REMOVED)], None
    left = _left(remainder, kept)
    if remainder.periods < FEW_EVENTS * sum(stretch.gathers for stretch in stretches):
        return [Reason(Grade.DOUBTFUL, "The records end too soon after the first multiple to tell what is left.")], left
    size = "under 1% of" if left < 0.01 else f"about {left:.0%} of" if left < 1 else "more than"
    text = f"The multiples that are left seem to have {size} the energy of those removed."
    return [Reason(Grade(int(np.searchsorted(MOST_LEFT, left))), text)], left


def _of_primaries(kept: list[float]) -> Reason:
    if not kept:
        return Reason(Grade.DOUBTFUL, "The records have no room for a planted primary, so none was tested.")
    grade = Grade(sum(own < least for own, least in zip(sorted(kept), LEAST_KEPT)))
    share = f"{np.clip(min(kept), 0, 1):.0%}"
    if grade is Grade.GOOD:
        return Reason(grade, f"Of planted primaries, {share} or more survived.")
    return Reason(grade, f"Only {share} of a planted primary survived.")


def _verdict(reasons: list[Reason], left: float | None) -> Verdict:
    ranked = sorted(reasons, key=lambda reason: -reason.grade)
    return Verdict(ranked[0].grade, [reason.text for reason in ranked], left)


def of_stretch(stretch: Stretch, kept: list[float]) -> Verdict:
    """`kept` are the shares of the planted primaries, which stand for the whole line."""
    reasons, left = _of_multiples([stretch], kept)
    return _verdict(reasons if left is None else [*reasons, _of_primaries(kept)], left)


def of_line(stretches: list[Stretch], kept: list[float], findings: list[Finding]) -> Verdict:
    """No line is good if a stretch of it is poor."""
    reasons, left = _of_multiples(stretches, kept)
    if left is not None:
        reasons.append(_of_primaries(kept))
    poor = sum(_of_multiples([stretch], kept)[0][0].grade is Grade.POOR for stretch in stretches)
    if poor and len(stretches) > 1:
        reasons.append(Reason(Grade.DOUBTFUL, f"The result is poor on {poor} of {len(stretches)} stretches."))
    with_a_cause = Grade.POOR if left is None else Grade.DOUBTFUL
    causes = [Reason(with_a_cause, str(own)) for own in findings if own.kind in CAUSES]
    doubts = [Reason(Grade.DOUBTFUL, str(own)) for own in findings if own.kind in DOUBTS]
    return _verdict([*causes, *reasons, *doubts], left)
