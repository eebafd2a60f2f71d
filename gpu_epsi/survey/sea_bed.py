"""Recognise receivers on the sea floor, whose multiples are not those of a towed streamer."""

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.survey.headers import DEEPEST_TOW, stated_depths
from gpu_epsi.survey.kinds import MOTION, Roles, codes_of

ON_THE_FLOOR = 0.8  # of the water's depth
REFUSAL = "These are sea-bed data, since {}. Only towed streamers, and spreads at the surface, are supported."


def receivers_stay(headers: np.ndarray) -> bool:
    """Whether most receivers keep their channel's number and their place while the shots move."""
    places = headers["gx"] + 1j * headers["gy"]
    shots = len(np.unique(headers["sx"] + 1j * headers["sy"]))
    if shots < 2 or not places.any():
        return False
    counts = [len(np.unique(np.c_[headers[name], places.real, places.imag], axis=0)) for name in ("channel", "record")]
    return min(counts) <= len(headers) / min(shots, 4) * 1.2


def refuse_sea_bed(headers: np.ndarray, roles: Roles, feet: bool) -> None:
    live = np.flatnonzero(roles.live)
    some = headers[live[:: max(1, len(live) // 2000)]]
    some["water_depth"] *= some["receiver_water_depth"] == 0  # the receiver's own comes first
    water, _, receiver = stated_depths(some, feet)
    deep = (water > 0) & (receiver >= ON_THE_FLOOR * water) & (receiver <= water / ON_THE_FLOOR)
    depth = float(np.median(receiver))
    has_geophones = np.isin(codes_of(headers["kind"]), MOTION).any()
    if deep.mean() > 0.5 and (depth > DEEPEST_TOW or receivers_stay(headers[live])):
        why = f"the headers put the receivers at {depth:.0f} m, in {np.median(water):.0f} m of water"
        raise EpsiError(f"{REFUSAL.format(why)} If that depth is wrong, give --header receiver_depth=none.")
    if has_geophones and not 0 < depth < ON_THE_FLOOR * np.median(water) and receivers_stay(headers[live]):
        raise EpsiError(REFUSAL.format("the receivers do not move, and have geophones"))
