"""What follows the verdict in the report: what was measured, and what to try. None of it is escaped yet."""

from typing import Any, NamedTuple

from gpu_epsi.findings import SPREADING
from gpu_epsi.report.measures import Attenuation, Ringing

FAINT = 0.12  # a side lobe that chance gives
ALWAYS = "Look at the removed multiples below: they should hold nothing that follows a primary."
WHEN_POOR = (
    "Check the offsets, the spacings and the delay with gpu-epsi info: every prediction depends on them.",
    "Compare the sea floor below with the survey's log. If it is wrong, give --water-depth.",
    "Use records with true amplitudes: no gain control, moveout or deconvolution trace by trace.",
    "Try --method water-layer, which needs no wavelet; or gpu-epsi radon, where the moveouts differ.",
)
WHEN_LINE_SOURCE = "If these are records from a boat, give --field."


class Comments(NamedTuple):
    outcome: list[str]
    advice: list[str]


def comments(summary: dict[str, Any], fall: Attenuation, ringing: Ringing) -> Comments:
    """They go with the summary's verdict, which a line gets only when it is done."""
    before, after = ringing.side_lobes
    if summary["removed_fraction"]:
        outcome = [
            f"Where multiples can lie, the energy {'fell' if fall.overall >= 0 else 'rose'} by "
            f"{abs(fall.overall):.1f} dB, "
            "with early and late times counted alike. What is left there holds the primaries and the noise too.",
            f"The autocorrelation at the water layer's period went from {before:.2f} to {after:.2f}.",
        ]
    else:
        outcome = [
            "Nothing was removed: the output is the input.",
            f"The autocorrelation at the water layer's period is {before:.2f}; below {FAINT} it may be chance.",
        ]
    source = [WHEN_LINE_SOURCE] if SPREADING[False] in summary["decisions"] else []
    return Comments(outcome, [*source, *WHEN_POOR] if summary["verdict"] in ("doubtful", "poor") else [ALWAYS])
