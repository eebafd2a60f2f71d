"""Revision 2.1's Layout stanza, by which a file says where its trace headers' fields lie."""

import re
from xml.etree import ElementTree

from gpu_epsi.files.fields import STANDARD, Place, Places
from gpu_epsi.files.formats import TRACE_HEADER
from gpu_epsi.files.layout import FILE_HEADER, MOST_EXTENDED_HEADERS, TEXT, Probe
from gpu_epsi.findings import Finding, Kind

FIELDS = {
    "linetrc": "sequence", "reeltrc": "file_sequence", "ffid": "record", "chan": "channel", "espnum": "source_point",
    "cdp": "ensemble", "trctype": "kind", "offset": "offset", "relev": "receiver_elevation", "rdepth": "receiver_depth",
    "selev": "surface_elevation", "sdepth": "source_depth", "wdepthso": "water_depth", "ed_scal": "depth_scalar",
    "wdepthrc": "receiver_water_depth", "co_scal": "scalar", "sht_x": "sx", "sht_y": "sy", "rec_x": "gx", "rec_y": "gy",
    "coorunit": "units", "delay": "delay", "dt": "interval", "trweight": "weight", "sp": "shot_point",
    "sp_scal": "shot_point_scalar", "trans_const": "transduction", "tm_scal": "time_scalar",
}  # fmt: skip
SCALED = {"coor4": "i4", "elev4": "i4", "time2": "i2", "spnum4": "i4"}  # only these take a scalar
PLAIN = {
    "int2": "i2", "int4": "i4", "int8": "i8", "uint2": "u2", "uint4": "u4", "uint8": "u8", "ibmfp": "ibm",
    "ieee32": "f4", "ieee64": "f8", "linetrc": "u4", "reeltrc": "u4", "linetrc8": "u8", "reeltrc8": "u8",
    "scale6": "e6",
}  # fmt: skip
CODES = ("latin-1", "cp037")


def _stanzas(probe: Probe, end: int) -> dict[str, str]:
    """Each one's text, by the start of its name in lower case. They begin on records of 3200 bytes."""
    found, name, code = dict[str, str](), "", CODES[0]
    for start in range(FILE_HEADER, min(end, FILE_HEADER + TEXT * MOST_EXTENDED_HEADERS), TEXT):
        record = probe.read(start, TEXT)
        for trial in CODES:
            if named := re.match(r"\(\(([^():]*:[^():]*)[^()]*\)\)", record.decode(trial)):
                name, code = re.sub(r"\s|ver.*", "", named[1].lower()), trial
        if name.startswith("seg:"):
            found[name] = found.get(name, "") + record.decode(code)
    return found


def _entries(xml: str, header: bytes) -> list[tuple[str, Place, bool]]:
    """Each entry's name, its place in the whole `header`, and whether it counts only where it is not zero."""
    starts = {
        header[start + 232 : start + 240].decode(code).strip(): start
        for start in range(0, len(header), TRACE_HEADER)
        for code in CODES
    }
    if len(header) > TRACE_HEADER:
        starts.setdefault("SEG00001", TRACE_HEADER)
    entries = []
    for element in ElementTree.fromstring(xml):
        start = starts.get(element.get("name", "").strip()) if element.tag == "extension" else 0
        for entry in element.iter("entry") if start is not None else ():
            name, kind, byte = entry.attrib["name"].lower(), entry.attrib["type"].lower(), int(entry.attrib["byte"])
            place = Place((start or 0) + byte, (SCALED | PLAIN)[kind], kind in SCALED)
            if not 1 <= byte <= TRACE_HEADER - place.size + 1:
                raise ValueError(f"{name} lies outside its header")
            entries.append((name, place, entry.get("if-non-zero", "0").lower() in ("1", "true")))
    return entries


def declared_places(probe: Probe, end: int, header: bytes, usual: Places) -> tuple[Places, tuple[Finding, ...]]:
    """The `usual` places, as the extended headers before byte `end` change them. `header` is the first trace's."""
    stanzas = _stanzas(probe, end)
    if "seg:layout" not in stanzas:
        deprecated = "seg:traceheadermapping" in stanzas
        return usual, (
            Finding(Kind.LAYOUT_UNREAD, ("it is the deprecated Trace Header Mapping",)),
        ) if deprecated else ()
    try:
        xml = re.search(r"<segy-layout.*</segy-layout\s*>", stanzas["seg:layout"], re.S)
        entries = _entries(xml[0] if xml else "", header)
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        return usual, (Finding(Kind.LAYOUT_UNREAD, (f"its Layout stanza is damaged: {error}",)),)
    taken = {byte for _, place, _ in entries for byte in range(place.byte, place.byte + place.size)}
    places = {name: [place for place in own if place.byte not in taken] for name, own in usual.items()}
    for name, place, overrides in entries:
        if field := FIELDS.get(name):
            # Revision 0's layout calls the times plain only because it has no scalar for them.
            place = place._replace(scaled=place.scaled or place[:2] == STANDARD.get(field, (0, ""))[:2])
            later = [other for other in places[field] if other.byte > TRACE_HEADER and place.byte <= TRACE_HEADER]
            places[field] = [*places[field], place] if overrides else [place, *later]
    return places, ()
