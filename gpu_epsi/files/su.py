"""SEG-Y's trace headers as Seismic Unix's. SU has no file header, extension or time scalar; bytes 181-212 differ."""

import numpy as np

from gpu_epsi.files.fields import STANDARD, HeaderMap, Place
from gpu_epsi.files.formats import TRACE_HEADER
from gpu_epsi.survey.headers import COORDINATES, DEPTHS, FOOT, scalar_factor

INTERVAL, FIRST_TIME = Place(181, "f4"), Place(185, "f4")  # d1 and f1, in seconds
OWN_BYTES = slice(180, 212)
TIMES = [Place(byte, "i2") for byte in range(95, 115, 2)]  # statics, lags and mutes, to which the time scalar applies
DATUMS = [Place(53, "i4"), Place(57, "i4")]
NUMBERS = ("record", "channel", "source_point", "ensemble", "kind")
DEGREES, SECONDS_OF_ARC = 3, 2


def _put_scaled(su: HeaderMap, out: np.ndarray, scalar: str, lengths: dict[str, np.ndarray]) -> None:
    """With the finest scalar that holds them all, up to a thousandth."""
    largest = max(float(np.abs(values).max(initial=0)) for values in lengths.values())
    divisor = next((divisor for divisor in (1000, 100, 10) if largest * divisor < 2**31), 1)
    su.put(out, scalar, -divisor if divisor > 1 else 1)
    for name, values in lengths.items():
        su.put(out, name, divisor * values)


def as_su(headers: np.ndarray, fields: HeaderMap, order: str, feet: bool, samples: int, dt: float) -> np.ndarray:
    """`[trace, 240]` from `headers[trace, byte]`. Every field that was read goes to its standard place, in metres."""
    datums, times = ({str(place): [place] for place in places} for places in (DATUMS, TIMES))
    su = HeaderMap(order, places={name: [place] for name, place in STANDARD.items()} | {"receiver_depth": []})
    su.places |= datums | times | {"d1": [INTERVAL], "f1": [FIRST_TIME]}
    out, table, unit = headers[:, :TRACE_HEADER].copy(), fields.table(headers), FOOT if feet else 1.0

    def must_change(names: tuple[str, ...]) -> bool:
        return feet or any(fields.places[name] != su.places[name] for name in names)

    if must_change((*COORDINATES, "scalar", "units")):
        degrees = table["units"] == DEGREES  # which a scalar cannot hold finely enough
        factor = scalar_factor(table["scalar"]) * np.where(degrees, 3600, np.where(table["units"] > 1, 1, unit))
        _put_scaled(su, out, "scalar", {name: table[name] * factor for name in COORDINATES})
        su.put(out, "units", np.where(degrees, SECONDS_OF_ARC, table["units"]))
    if must_change((*DEPTHS, "depth_scalar")):
        depths = {name: table[name] for name in DEPTHS} | {name: su.get(headers, name) for name in datums}
        below = depths.pop("receiver_depth")
        depths["receiver_elevation"] = np.where(below, table["surface_elevation"] - below, table["receiver_elevation"])
        factor = scalar_factor(table["depth_scalar"]) * unit
        _put_scaled(su, out, "depth_scalar", {name: values * factor for name, values in depths.items()})
    time_factor = scalar_factor(fields.get(headers, "time_scalar"))
    values = {name: (su.get(headers, name) * time_factor).clip(-32768, 32767) for name in times}
    values |= {name: table[name] for name in NUMBERS} | {"offset": table["offset"] * unit}
    values |= {"delay": (1e3 * table["delay"]).clip(-32768, 32767), "f1": table["delay"]}
    out[:, OWN_BYTES] = 0
    for name, value in values.items():
        su.put(out, name, value)
    for name, number in {"count": samples, "interval": min(round(1e6 * dt), 65535), "d1": dt, "time_scalar": 0}.items():
        su.put(out, name, number)
    return out
