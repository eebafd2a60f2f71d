"""What a run decides and warns of, as values. Each becomes a sentence only when it is shown."""

from enum import Enum
from typing import NamedTuple


class Kind(Enum):
    """Checkpoints store these names."""

    NO_MULTIPLES = "No surface multiples were found, so the data are unchanged."
    SOME_WITHOUT_MULTIPLES = "No surface multiples were found in {:g} of {:g} pieces, which are unchanged."
    ALIASED = "The data are spatially aliased at {:g} m, so steep multiples are poorly predicted."
    FULL_WINDOW = "The wavelet fills its window and may be cut short: try a wider --wavelet-window."
    STALLED = "The fit stalled at a relative residual of {:.2f}: check the geometry and the mute."
    WEAKENED = "Only {:.0%} of the predicted multiples were subtracted, because more would have taken primaries."
    UNREVERSED = (
        "The predicted multiples have the polarity of primaries, which they may be, so they were not subtracted."
    )
    EMPTY_RESPONSE = (
        "No impulse response was found, so it and the modelled primaries are zero: allow more --iterations."
    )
    RAW_TAKEN_AS_CLEAN = "The checkpoint took data with a direct wave as clean: a new one should give a better result."
    NARROW_MARGINS = (
        "Memory allowed only narrow margins between pieces, which weakens the prediction of dipping multiples."
    )
    INTEGERS_AS_FLOATS = (
        "The input holds integers; the output holds IEEE floats, so that nothing is rounded or clipped."
    )


class Finding(NamedTuple):
    kind: Kind
    figures: tuple[float, ...] = ()

    def __str__(self) -> str:
        return self.kind.value.format(*self.figures)


class Nature(Enum):
    """What the data are taken for, and why. Checkpoints store these names."""

    CLEAN = "The data were taken as clean and two-dimensional, as from modelling."
    FORCED = "The data were taken as raw records, because --field was given."
    DIRECT_WAVE = "The data were taken as raw records, because they hold a direct wave."
    TOWED_GUN = "The data were taken as raw records, because the gun lies below the surface."
    POOR_CLEAN_FIT = "The data were taken as raw records, because a clean 2D model does not explain them."

    @property
    def raw(self) -> bool:
        return self is not Nature.CLEAN
