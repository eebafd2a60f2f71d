"""Encodings and separators of tables."""

import codecs

import pytest

from gpu_epsi.files.tables import TIMES, decoded, read_table

TEXT = "Tromsø, été\nt (µs);amplitude\n0;1\xa0000,5\n4;-2,25\n"


def values(content):
    table = read_table(decoded(content), "table")
    return table.numbers({str(column): column for column in table.filled()}).tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "latin-1", "cp1252")),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    ],
    ids=range(6),
)
def test_every_encoding_gives_the_same_numbers_and_units(content):
    assert values(content) == [[0, 1000.5], [4, -2.25]]
    assert read_table(decoded(content), "table").unit(0, TIMES) == 1e-6


def test_the_only_latin_1_sign_may_come_late_in_a_long_file():
    assert decoded(b"1;2;3\n" * 50_000 + b"4;1\xa0000;6\n").endswith("4;1 000;6\n")


@pytest.mark.parametrize(
    "text",
    [
        "0, 1500\n1, 2500.5\n",
        "0,\t1500\n1,\t2500.5\n",
        "0 | 1500\n1 | 2500,5\n",
        "  0,0    1500,0\n  1,0    2500,5\n",
        "0,1500,12:00 on the 3rd\n1,2500.5,12:01 on the 3rd\n",
        "Line 12, shot in 2004\nExported,2024-03-01\n0,1500\n1,2500.5\n",
    ],
)
def test_padding_titles_and_remarks_do_not_hide_the_separator(text):
    assert values(text.encode()) == [[0, 1500], [1, 2500.5]]


def test_one_column_with_decimal_commas_is_not_cut_in_two():
    assert values(b"Gun 12\n0,25\n-1,5\n2,5\n0,5\n") == [[0.25], [-1.5], [2.5], [0.5]]
