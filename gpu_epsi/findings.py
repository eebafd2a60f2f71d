"""What a run decides and warns of, as values. Each becomes a sentence only when it is shown."""

from enum import Enum
from typing import NamedTuple

SPREADING = {  # by whether the source is a point
    True: "The source was taken as a point, as in raw records.",
    False: "The source was taken as a line, as in two-dimensional modelling.",
}


class Kind(Enum):
    """Checkpoints store these names."""

    NO_MULTIPLES = "No surface multiples were found, so the data are unchanged."
    SOME_WITHOUT_MULTIPLES = "No surface multiples were found in {:g} of {:g} windows, which are unchanged."
    ALIASED = "The data are spatially aliased at {:g} m, so steep multiples are poorly predicted."
    FULL_WINDOW = "The wavelet fills its window and may be cut short: try a wider --wavelet-window."
    STALLED = "The fit stalled at a relative residual of {:.2f}: check the geometry and the mute."
    WEAKENED = "Only {:.0%} of the predicted multiples were subtracted, because more would have taken primaries."
    UNREVERSED = (
        "The predicted multiples have the polarity of primaries, which they may be, so they were not subtracted."
    )
    AMBIGUOUS = (
        "The data do not fix the wavelet: other multiples leave primaries as sparse. A primary may lie on a multiple. "
        "If the wavelet is known, give --wavelet-in and --hold-wavelet."
    )
    HELD_IN_VAIN = (
        "The held wavelet's multiples add energy. Unless primaries cancel them, check its amplitude, sign and start."
    )
    EMPTY_RESPONSE = (
        "No impulse response was found, so it and the modelled primaries are zero: allow more --iterations."
    )
    RAW_TAKEN_AS_CLEAN = "The checkpoint took data with a direct wave as clean: a new one should give a better result."
    SCRAPS = "Some guns or streamers have too few shots or channels to predict from. Their traces are unchanged."
    INTEGERS_AS_FLOATS = (
        "The input holds integers; the output holds IEEE floats, so that nothing is rounded or clipped."
    )
    INTEGERS_ROUNDED = (
        "The input holds integers; the output holds IEEE floats, in which counts beyond 16.7 million are rounded to "
        "seven digits."
    )
    WEIGHTS_APPLIED = "The weighting factors in bytes 169-170 were applied to the output's floats, and are zero there."
    AS_SU = (
        "SU is written: bytes 181-212 are its own, header extensions are dropped, and the fields that were read lie at "
        "their standard bytes, with lengths {}."
    )

    # Of the file and its headers
    LAYOUT_UNREAD = (
        "The file says where its header fields lie, but {}. The standard bytes were read: move any with --header."
    )
    FREE_TIME_SCALAR = (
        "Bytes 215-216 hold {:g}, but only SEG-Y from revision 1 has a time scalar there. The delay was read as "
        "{:g} ms; for {:g} ms, give --header time_scalar={}."
    )
    DEPTH_IGNORED = "The headers give the {} depth as {:g} m. Over {:g} m it cannot be right, and was ignored."
    OTHER_FLOATS = (
        "The format code says {}, but the samples are plainly {}s. They were read as such, and outputs say so."
    )
    FILES_PASSED_OVER = "The folder has {:g} file(s) without traces, such as {}, which were passed over."
    ODD_INTERVALS = (
        "{:g} isolated trace header(s) state a sample interval such as {:g} microseconds, and {:g} was used."
    )
    GAIN_CONTROL = "{} that AGC was applied. It spoils the amplitudes that predict multiples: use data from before it."
    WEIGHTS_IGNORED = "The weighting factors in bytes 169-170 make the traces less alike, so they were not applied."
    OTHER_SENSORS = (
        "{:g} traces are coded as motion sensors. They pass through, and only the hydrophones are processed."
    )
    NO_HYDROPHONES = "All traces are coded as a motion sensor's. They were processed as if they were pressure."
    UNCODED_AUXILIARIES = "{:g} traces without such a code were recognised as auxiliary, and pass through."
    COORDINATES_READ_AS = (
        "As stated, in {}, the coordinates disagree with the offsets. As {} they agree, and were read so."
    )
    OFFSETS_READ_AS = "As stated, in {}, the offsets disagree with the coordinates. In {} they agree, and were read so."
    OFFSETS_IGNORED = "The offsets disagree with the coordinates and cannot be lengths, so they were ignored."
    OFFSETS_DIFFER = "The coordinates and the offsets disagree by about {:.0f} m. The coordinates were used."
    OFFSETS_WRONG = "The offsets of {:g} trace(s) disagree with their coordinates, which their neighbours bear out."
    COARSE_COORDINATES = "The coordinates are rounded to {:.0f} m, so the offsets were used, and the shots smoothed."
    ONE_POINT = "The coordinates are those of the {} alone. The offsets gave the rest."
    ENDS_EXCHANGED = "The source and receiver coordinates seem to be exchanged, and were read the other way round."
    SHOTS_MENDED = "The fix of {:g} shot(s) is zero, missing, stale or wild. They were placed by their neighbours."
    RECEIVERS_MENDED = (
        "The coordinates of {:g} trace(s) are zero or disagree with their offsets. They were placed anew."
    )
    RECORDS_RESTART = "Record numbers start again {:g} time(s), so shots were counted in the file's order."
    SIDE_TURNED = (
        "The multiples show that the boat sailed towards lower shot numbers, and not higher ones. The streamer was put "
        "on that side."
    )
    SPACING_TURNED = (
        "The shot spacing was given as {:g} m, but the multiples show that the boat sailed the other way: {:g} m was "
        "used."
    )
    FIXED_SPREAD = (
        "The array was taken for a fixed spread, whose first shot lies at receiver {:g} by its first arrivals."
    )
    RECORDS_AS_GATHERS = "The headers give no midpoints, so each record was taken for a midpoint gather."
    # Of the traces and the flags
    NOT_FLAT = "Nothing is flat in {:g} of {:g} gathers, which are unchanged: {}. {}"
    MODEL_DELAY_IGNORED = (
        "The headers start the {} at {:g} ms and the data at {:g} ms, but it fits the data sample for sample, and was "
        "taken so."
    )
    WILD_SOUNDINGS = "{:g} sounding(s) lie far from all the others, such as at {:g}, {:g}, and were left out."
    DEPTH_OVERRULED = (
        "The headers say that the water is about {:.0f} m deep, but the data say {:.0f} m, which was used."
    )
    WRONG_UNIT = (
        "The offsets seem to be in another unit, {}: the multiples fit with groups {:g} m apart, and not {:g}. Correct "
        "the headers, or give --near-offset {:g} --receiver-spacing {:g}."
    )
    WRONG_ORDER = (
        "The channel order seems to be reversed: the first arrivals come sooner as the stated offset grows. "
        "Give --near-offset {:g} --receiver-spacing {:g}, and add or drop --far-first."
    )
    WRONG_DELAY = (
        "The recording delay seems to be about {:.0f} ms, and not {:.0f} ms as the headers say: the multiples fit with "
        "that. Correct bytes 109-110, or say where it lies with --header delay=BYTE:TYPE."
    )
    WRONG_DEPTH = "The data show about {:.0f} m of water, and not {:g} m. Correct --water-depth, or drop it."
    EDITED = "Bad traces were found: {}. The output keeps their faults; --no-editing trusts every trace."
    GUN_DELAY = "The gun seems to fire {:.0f} ms {} time zero, by {}, though no header says so. That delay was used."
    TIME_ZERO_DOUBTED = (
        "Time zero looks wrong by {:.0f} ms, by {}. It was left as it is: check the delay and the offsets."
    )
    NO_EFFECT = "{} has no effect {}."


class Finding(NamedTuple):
    kind: Kind
    figures: tuple[float | str, ...] = ()

    def __str__(self) -> str:
        return self.kind.value.format(*self.figures)
