"""The top of the report: what was decided, how it went, and what to try. These are plain sentences, not yet escaped."""

from typing import Any, NamedTuple

from gpu_epsi.findings import SPREADING
from gpu_epsi.report.measures import Attenuation, Ringing

PROMISED = 0.9
LITTLE = 0.5  # dB
FAINT, STILL_RINGING = 0.12, 0.65  # a side lobe that chance gives; and the share of one that is too much to leave
ALWAYS = "Look at the removed multiples below: they should hold nothing that follows a primary."
WHEN_POOR = (
    "Check the offsets, the spacings and the delay with gpu-epsi info: every prediction depends on them.",
    "Compare the sea floor below with the survey's log. If it is wrong, give --water-depth.",
    "Use records with true amplitudes: no gain control, moveout or deconvolution trace by trace.",
    "Try --method water-layer, which needs no wavelet; or gpu-epsi radon, where the moveouts differ.",
)
WHEN_LINE_SOURCE = "If these are records from a boat, give --field."


class Verdict(NamedTuple):
    good: bool
    headline: str
    outcome: list[str]
    advice: list[str]


def _headline(summary: dict[str, Any], fall: float, rings: bool) -> tuple[bool, str]:
    kept = summary["primaries_kept"]
    if not summary["removed_fraction"]:
        return False, "Nothing was removed: the output is the input."
    if kept is not None and kept < PROMISED:
        return False, "Multiples were removed, but primaries may have gone with them."
    primaries = "" if kept is None else " The planted primaries survived."
    if fall < LITTLE:
        return False, f"Little was removed.{primaries}"
    return not rings, f"Multiples were {'weakened, but the near traces still ring' if rings else 'removed'}.{primaries}"


def verdict(summary: dict[str, Any], fall: Attenuation, ringing: Ringing) -> Verdict:
    (before, after), kept, outcome = ringing.side_lobes, summary["primaries_kept"], []
    good, headline = _headline(summary, fall.overall, after > max(FAINT, STILL_RINGING * before))
    if summary["removed_fraction"]:
        outcome.append(
            f"Where multiples can lie, the energy {'fell' if fall.overall >= 0 else 'rose'} by "
            f"{abs(fall.overall):.1f} dB, "
            "with early and late times counted alike. What is left there holds the primaries and the noise too."
        )
        outcome.append(f"The autocorrelation at the water layer's period went from {before:.2f} to {after:.2f}.")
        if kept is not None:
            outcome.append(f"Primaries were planted in a few shots as a test. Of each, at least {kept:.0%} survived.")
    else:
        outcome.append(
            f"The autocorrelation at the water layer's period is {before:.2f}; below {FAINT} it may be chance."
        )
    source = [WHEN_LINE_SOURCE] if SPREADING[False] in summary["decisions"] else []
    return Verdict(good, headline, outcome, [ALWAYS] if good else [*source, *WHEN_POOR])
