"""Wavelet and navigation files, as people and spreadsheets save them."""

import numpy as np
import pytest

from gpu_epsi import EpsiError
from gpu_epsi.files.navigation import read_navigation
from gpu_epsi.files.wavelets import read_wavelet

WAVELET = "time,amplitude\n-0.008,0.25\n-0.004,-1.5\n0,2\n0.004,0.125\n"
NAVIGATION = "record,x,y\n1001,431000.25,6712000.5\n1002,431012,6712009.5\n1003,431024.25,6712018.5\n"


def cells(text, change):
    return "\n".join(",".join(change(line.split(","))) for line in text.splitlines())


def decimal_commas(separator):
    return lambda text: text.replace(",", separator).replace(".", ",")


SAVED = {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "aligned spaces": lambda text: text.replace(",", "   "),
    "a space after each comma": lambda text: text.replace(",", ", "),
    **{f"decimal commas and {separator!r}": decimal_commas(separator) for separator in ";\t "},
    "decimal commas in quotes": lambda text: cells(text, lambda row: [f'"{cell.replace(".", ",")}"' for cell in row]),
    "quotes": lambda text: cells(text, lambda row: [f'"{cell}"' for cell in row]),
    "a byte-order mark": lambda text: "\ufeff" + text,
    "a byte-order mark and no names": lambda text: "\ufeff" + text.split("\n", 1)[1],
    "a title": lambda text: "Line 12, shot in 2004\n\nExported,2024-03-01\n" + text,
    "a row of units": lambda text: text.replace(
        "\n", "\n" + ",".join("s" * (text.split("\n")[0].count(",") + 1)) + "\n", 1
    ),
    "blank rows": lambda text: text.replace("\n", "\r\n \r\n,,\r\n"),
    "old line ends": lambda text: text.replace("\n", "\r"),
    "columns in reverse": lambda text: cells(text, lambda row: row[::-1]),
    "empty columns": lambda text: cells(text, lambda row: ["", *row, ""]),
    "another column": lambda text: cells(text, lambda row: ["gun" if row[0][0].isalpha() else "7", *row]),
    "a column of words": lambda text: cells(text, lambda row: [*row, "sea state"]),
    "comments": lambda text: "# by hand\n" + text.replace("5\n", "5 # checked\n"),
}


@pytest.mark.parametrize("name", SAVED)
def test_both_tables_give_the_same_values_however_they_are_saved(tmp_path, name):
    path = tmp_path / "table"
    path.write_bytes(SAVED[name](WAVELET).encode())
    samples, start = read_wavelet(path, 0.004)
    assert samples == pytest.approx([0.25, -1.5, 2, 0.125], abs=1e-9) and start == pytest.approx(-0.008)
    path.write_bytes(SAVED[name](NAVIGATION).encode())
    found = read_navigation(path)
    assert found.records.tolist() == [1001, 1002, 1003] and found.points[:, 0].tolist() == [
        431000.25,
        431012,
        431024.25,
    ]


@pytest.mark.parametrize(
    "text",
    [
        "record;x;y\n1.001;431.000,25;5,5\n",
        'record,x,y\n"1,001","431,000.25",5.5\n',
        "FFID;Easting (m);Northing (m)\n1 001;431\xa0000,25;5,5",
    ],
)
def test_groups_of_thousands(tmp_path, text):
    (tmp_path / "table").write_bytes(text.encode())
    found = read_navigation(tmp_path / "table")
    assert (found.records.tolist(), found.points.tolist()) == ([1001], [[431000.25, 5.5]])


@pytest.mark.parametrize(
    ("text", "expected", "start"),
    [
        ("0,25\n-1,5\n2\n", [0.25, -1.5, 2], 0),
        ("amplitude\n1\n-2\n", [1, -2], 0),
        ("t (ms),amp\n-4,1\n0,-2\n", [1, -2], -0.004),
    ],
)
def test_one_column_and_milliseconds(tmp_path, text, expected, start):
    (tmp_path / "table").write_text(text)
    samples, first = read_wavelet(tmp_path / "table", 0.004)
    assert np.allclose(samples, expected) and first == pytest.approx(start)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((WAVELET.replace("0.25", cell), "Line 2 .* amplitude") for cell in ("", "n/a", "NaN", "#DIV/0!", "about 3")),
        (WAVELET.split("\n", 1)[1].replace("-0.008", "-0.0O8"), "Line 1 .* time"),
        (cells(WAVELET, lambda row: [row[0], row[1] * row[1].isalpha()]), "amplitude is empty"),
        ("0,\n0.004,\n0.008,\n", "no amplitudes"),
        ("0;1,250\n1;2,500\n", "decimals or thousands"),
    ],
)
def test_a_spoilt_wavelet_is_never_read_as_another(tmp_path, text, cause):
    (tmp_path / "table").write_text(text)
    with pytest.raises(EpsiError, match=cause):
        read_wavelet(tmp_path / "table", 0.004)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        (NAVIGATION.replace("431000.25", ""), "Line 2 .* x is empty"),
        (NAVIGATION.replace("1002", "1001"), "two positions"),
        (NAVIGATION.replace("1002", "1002.5"), "Line 3 .* whole"),
        (cells(NAVIGATION, lambda row: row[:2]), "2 columns"),
    ],
)
def test_bad_navigation(tmp_path, text, cause):
    (tmp_path / "table").write_text(text)
    with pytest.raises(EpsiError, match=cause):
        read_navigation(tmp_path / "table")
