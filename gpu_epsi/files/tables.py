"""Tables of numbers in text, as people and spreadsheets save them."""

import codecs
import csv
import math
import re
import statistics
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.survey.headers import FOOT

ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "cp1252")  # the last reads Latin-1 too
SPACES = " "  # as a separator, any run of them
SEPARATORS = ";\t|," + SPACES  # a row that holds several is cut at the first
ONE_COLUMN = ";"  # a separator that leaves decimal commas alone
# A table keeps to one decimal mark. The other mark, or a space, may group thousands.
_NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][-+]?\d+)?"
NUMBERS = {".": re.compile(_NUMBER.format(mark=r"\.", group=",")), ",": re.compile(_NUMBER.format(mark=",", group="."))}
NOT_FINITE = re.compile(r"[-+]?(nan|inf(inity)?)|#.*|n/?a", re.I)
LONGEST_LINE = 10_000  # characters
SAMPLED_LINES = 200
# The words for each unit, and its size in metres or seconds. The first that a heading holds counts.
LENGTHS = {
    "ft|feet|foot|usft|ftus": FOOT, "fathoms?|fms?": 6 * FOOT, "km|kilomet(er|re)s?": 1e3, "dm": 0.1,
    "cm|centimet(er|re)s?": 0.01, "mm": 1e-3, "m|met(er|re)s?": 1.0,
}  # fmt: skip
TIMES = {"ms|msecs?|milliseconds?": 1e-3, "us|\N{GREEK SMALL LETTER MU}s|microseconds?": 1e-6, "s|secs?|seconds?": 1.0}
SPEEDS = {"ft|feet|fps|ftps|f/s": FOOT, "km|kmps|m/ms": 1e3, "m|mps": 1.0}
UNIT = re.compile(rf"[(\[].*|[_ /](in )?({'|'.join([*LENGTHS, *TIMES, *SPEEDS])}|deg|dd)([_/ ](s|sec))?$")


def is_text(content: bytes) -> bool:
    return content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" not in content


def decoded(content: bytes) -> str:
    """The text, with the signs that word processors and spreadsheets substitute made plain."""
    import chardet  # few runs read a table

    found = chardet.detect(content, include_encodings=ENCODINGS, max_bytes=len(content) + 1)
    text = content.decode(found["encoding"] or "ascii", "replace")  # it names none for control characters
    return unicodedata.normalize("NFKC", re.sub("[\ufeff\u200b\x1a\0]", "", text)).replace("\N{MINUS SIGN}", "-")


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == SPACES else line
    line = line.replace("\t", " ") if separator == SPACES else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBERS.values())


def _pattern(line: str) -> str:
    """The line with a 0 for each value, so that no decimal comma, quoted comma or padding looks like a separator."""
    line = re.sub(r",\s+", ",", re.sub('"[^"]*"', "0", line.strip()))
    if len(words := re.split(r"([\s;|]+)", line)) > 1:
        line = "".join("0" if _is_number(word) else word for word in words)
    return re.sub(" +", " ", re.sub(f"[^{SEPARATORS}]+", "0", line))


def _are_amplitudes(lines: list[str]) -> bool:
    """Whether lines such as `0,25` are one column with decimal commas. A first column of two would count up."""
    parts = [re.fullmatch(r"([-+]?\d+)(,\d*)?([eEdD][-+]?\d+)?", line.strip()) for line in lines]
    whole = [float(part[1]) for part in parts if part]
    return 2 * len(whole) > len(lines) and bool((np.diff(whole) <= 0).any())


def _separator(lines: list[str]) -> str:
    """That of the commonest kind of row, since titles and spoilt rows keep to no dialect."""
    lines = [line for line in lines[-SAMPLED_LINES:] if re.search(r"\d", line)]
    if not lines or _are_amplitudes(lines):
        return ONE_COLUMN
    sniffer = csv.Sniffer()
    sniffer.preferred = list(SEPARATORS)
    try:
        return sniffer.sniff(statistics.mode(map(_pattern, reversed(lines))), SEPARATORS).delimiter
    except csv.Error:  # which is how it says that there is none
        return ONE_COLUMN


class Table(NamedTuple):
    name: str
    headings: list[list[str]]  # the rows above the numbers
    rows: list[list[str]]
    lines: list[int]  # of the rows, counted from one

    def filled(self) -> list[int]:
        """The columns that hold a number in most rows."""
        counts = Counter(i for row in self.rows for i, cell in enumerate(row) if _is_number(cell))
        return sorted(i for i, count in counts.items() if 2 * count >= len(self.rows))

    def column_named(self, *patterns: str) -> int | None:
        """By the first pattern that fits a whole heading, which is taken in lower case and without its unit."""
        for pattern in patterns:
            for row in reversed(self.headings):
                for index, cell in enumerate(row):
                    if re.fullmatch(pattern, re.sub(r"[\W_]", "", UNIT.sub("", cell.lower()))):
                        return index
        return None

    def heading(self, column: int) -> str:
        """All that is written above a column, in lower case."""
        return " ".join(row[column] for row in self.headings[-3:] if column < len(row) and len(row) > 1).lower()

    def unit(self, column: int, units: dict[str, float], unstated: float = 1.0) -> float:
        heading = self.heading(column)
        return next((size for words, size in units.items() if re.search(rf"(\b|_)({words})(\b|_)", heading)), unstated)

    def title(self, column: int) -> str:
        """The column's name as it is written, if a row names every column."""
        named = [row for row in self.headings[-3:] if len(row) > max(self.filled(), default=0) and row[column]]
        return next((row[column] for row in named if not re.fullmatch(r"[(\[].*|[\W_]*", row[column])), "")

    def numbers(self, columns: dict[str, int]) -> np.ndarray:
        """`[row, column]`. The keys say what each column is, for messages."""
        cells = [[row[i] if i < len(row) else "" for i in columns.values()] for row in self.rows]
        fits = {mark: sum(bool(NUMBERS[mark].fullmatch(cell)) for row in cells for cell in row) for mark in ".,"}
        mark = max(fits, key=fits.__getitem__)
        if fits["."] == fits[","] and (
            doubtful := [cell for row in cells for cell in row if "," in cell and _is_number(cell)]
        ):
            raise EpsiError(
                f"In {self.name}, the comma in {doubtful[0]!r} may mark decimals or thousands. Use a point, "
                "and no groups."
            )
        values = np.empty((len(cells), len(columns)))
        for index, (line, row) in enumerate(zip(self.lines, cells)):
            for column, (what, cell) in enumerate(zip(columns, row)):
                plain = re.sub(r"[^-+\deEdD" + mark + "]", "", cell).replace(",", ".").lower().replace("d", "e")
                if not NUMBERS[mark].fullmatch(cell) or not math.isfinite(value := float(plain)):
                    found = f"is {cell[:40]!r}, which is not a finite number" if cell else "is empty"
                    raise EpsiError(f"Line {line} of {self.name}: the {what} {found}.")
                values[index, column] = value
        return values


def _is_data(row: list[str], numeric: list[int]) -> bool:
    """A first row with one spoilt cell must be refused, not dropped as a heading."""
    cells = [row[i] if i < len(row) else "" for i in numeric]
    numbers = sum(map(_is_number, cells))
    labelled = len(numeric) == 2 and not _is_number(cells[0]) and re.fullmatch(r"[^\W\d][^\d]*", cells[0])
    if labelled and not NOT_FINITE.fullmatch(cells[0]):  # such as "Samples, 40"
        return False
    return 2 * numbers >= len(cells) > 0 or any(NOT_FINITE.fullmatch(cell) for cell in cells[:1] if len(cells) == 1)


def _heading_cells(line: str, separator: str, width: int) -> list[str]:
    """Where spaces separate the columns, they may also lie within a name. Words that fit no columns are a title."""
    cells = _cells(line, separator)
    if separator != SPACES or len(cells) == width:
        return cells
    with_units = re.split(r"\s+(?![(\[\s]|(?i:no\b|nr\b|number\b))", line.strip())
    return next((row for row in (with_units, re.split(r"\s\s+|\t", line.strip())) if len(row) == width), [line.strip()])


def read_table(text: str, name: str) -> Table:
    numbered, comments = list[tuple[int, str]](), list[str]()
    for number, line in enumerate(re.split(r"\r\n|[\r\n]", text), 1):
        if len(line) > LONGEST_LINE:
            raise EpsiError(f"Line {number} of {name} has more than {LONGEST_LINE} characters. Give one row a line.")
        if line.lstrip(' "').startswith(("#", "%", "```")) and not re.match(r"#[A-Z/0]+[!?]|#N/A", line):
            comments += [] if numbered else [line.lstrip(' "#%')]
        elif line.strip(' \t",;|'):
            numbered.append((number, re.sub(r"\s#(\s.*|[a-z].*|)$", "", line)))
    separator = _separator([line for _, line in numbered])
    rows = [_cells(line, separator) for _, line in numbered]
    numeric = Table(name, [], rows[len(rows) // 2 :], []).filled()
    first = next((index for index, row in enumerate(rows) if _is_data(row, numeric)), len(rows))
    width = max(map(len, rows[first : first + SAMPLED_LINES]), default=0)
    headings = [_heading_cells(line, separator, width) for _, line in numbered[:first]]
    headings = headings or [
        row for line in comments[-1:] if len(row := _heading_cells(line, separator, width)) == len(numeric)
    ]
    return Table(name, headings, rows[first:], [number for number, _ in numbered[first:]])
