import bz2
import gzip
import lzma
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from hplug_core import InputError
from hplug_core.files import read_text

SMALL = "timestamp,a\n2021-01-01 00:00,1\n2021-01-01 01:00,2\n"

RESAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "decimal comma": lambda text: text.replace(",", ";").replace(".", ","),
    "declared separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "padding": lambda text: text.replace(",", " , "),
    "quotes": lambda text: '"' + text.strip().replace(",", '", "').replace("\n", '"\n"') + '"',
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "blank rows": lambda text: text.replace("\n", "\n\n  \n", 3) + ",,\n",
    "titles": lambda text: "Usage report\nExported,2024-01-31\nMeter,12\n\n" + text,
    "footer": lambda text: text + "\nTotal,1,2\nSource: the utility, all rights reserved, 1, 2\n",
    "units": lambda text: text.replace("\n", "\n,,kWh\n", 1),
    "joined files": lambda text: text + text,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "lz4": lambda text: pa.compress(text.encode(), "lz4", asbytes=True),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("layout", ["wide", "long", "daily"])
@pytest.mark.parametrize("change", RESAVINGS)
def test_resaving_changes_nothing(request, load, wide, layout, change):
    text = request.getfixturevalue(layout).to_csv(index=layout == "wide", lineterminator="\n")
    content = RESAVINGS[change](text)
    assert_frame_equal(load(content if isinstance(content, bytes) else content.encode()), wide)


@pytest.mark.parametrize("layout", ["wide", "long", "daily"])
@pytest.mark.parametrize("writer", ["to_parquet", "to_excel", "to_csv"])
def test_formats_are_known_by_content_and_row_numbers_are_ignored(
    request, tmp_path, load, wide, layout, writer
):
    getattr(request.getfixturevalue(layout), writer)(tmp_path / "saved.xlsx")
    assert_frame_equal(load(tmp_path / "saved.xlsx"), wide)


@pytest.mark.parametrize("kind", ["xls", "xlsb", "ods"])
def test_every_kind_of_workbook_is_read(load, kind):
    times = pd.date_range("2021-03-12 22:00", periods=6, freq="30min", unit="us", name="timestamp")
    cells = {"007": np.arange(6) + 0.25, "Zürich Süd": [0, 1000, np.nan, 3000, 4000, 5000]}
    frame = load(Path(__file__).parents[2] / "data" / "workbooks" / f"load.{kind}")
    assert_frame_equal(frame, pd.DataFrame(cells, times), check_freq=False)


@pytest.mark.parametrize("keys", [["meter"], ["day"], ["day", "meter"]])
def test_parquet_partitioned_into_folders_is_one_table(tmp_path, load, long, wide, keys):
    folder = tmp_path / "run=3" / "load"
    long.assign(day=long["timestamp"].dt.strftime("%F")).to_parquet(folder, partition_cols=keys)
    for name in ("_SUCCESS", ".DS_Store", "desktop.ini"):
        (folder / name).write_text("-")
    assert_frame_equal(load(folder), wide)
    assert_frame_equal(load(folder / "**" / "*.parquet"), wide)


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_excel"])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M"])
def test_dates_can_head_the_columns(tmp_path, load, wide, writer, form):
    across = wide.set_axis(wide.index.strftime(form)).T.rename_axis("meter")
    getattr(across, writer)(tmp_path / "load.xlsx")
    assert_frame_equal(load(tmp_path / "load.xlsx"), wide)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y"])
def test_bare_dates_can_head_the_columns(load, wide, form):
    days = wide.set_axis(pd.date_range("2021-03-12", periods=72, unit="us", name="timestamp"))
    across = days.set_axis(days.index.strftime(form)).T.rename_axis("meter")
    assert_frame_equal(load(across.to_csv()), days, check_freq=False)


def test_blocks_that_each_have_a_banner_and_a_header_are_joined(load, wide):
    banner = 'Energy consumption time period\n"Data for period starting: {} for 24 hours"\n'
    days = (wide[first : first + 24] for first in (0, 24, 48))
    text = "\n".join(banner.format(day.index[0]) + day.to_csv() for day in days)
    assert_frame_equal(load(text), wide)


def test_a_zip_archive_is_read_like_a_glob(tmp_path, load, wide):
    with zipfile.ZipFile(tmp_path / "load.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", wide[:30].to_csv())
        archive.writestr("b.parquet", wide[30:].to_parquet())
        archive.writestr("README.txt", "Thank you for your order.")
    assert_frame_equal(load(tmp_path / "load.zip"), wide)


def test_brackets_in_a_folder_name_are_not_a_pattern(write, load):
    path = write(SMALL, "data [2021]/load.csv")
    assert load(path)["a"].tolist() == load(path.with_name("*.csv"))["a"].tolist() == [1, 2]


def test_a_sheet_of_notes_is_passed_over_but_two_tables_need_a_choice(tmp_path, load, wide):
    def book(**sheets):
        with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
            for name, frame in sheets.items():
                frame.to_excel(writer, sheet_name=name, startrow=2, startcol=1)
        return tmp_path / "book.xlsx"

    assert_frame_equal(load(book(notes=pd.DataFrame({"About": ["Hello"]}), data=wide)), wide)
    both = book(gas=2 * wide, power=wide)
    assert_frame_equal(load(both, sheet="Power"), wide)
    with pytest.raises(InputError, match="Set sheet ="):
        load(both)


def test_other_code_pages_must_be_named(load):
    content = SMALL.replace(",a", ",Москва").encode("cp1251")
    with pytest.raises(InputError, match="set encoding"):
        load(content)
    assert list(load(content, encoding="cp1251")) == ["Москва"]


def test_assuming_the_western_code_page_is_announced(load, notices):
    load(SMALL.replace(",a", ",Größe").encode("cp1252"))
    assert 'Windows-1252, which gives "Größe"' in notices[0]


def test_a_row_cut_short_is_announced(load, notices):
    frame = load("time,a,b\n2021-01-01,1,2\n2021-01-02,3")
    assert frame["b"].isna().tolist() == [False, True]
    assert "stops early" in notices[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"timestamp,a\n", "no rows"),
        (SMALL.partition("\n")[2].encode(), "no row names the columns"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\1\0\0\0\1\x08\x06\0\0", "not text"),
        (b"<html><body>Please log in</body></html>", "HTML"),
        (b"PAR1 and no more", "damaged"),
        (b"PK\3\4 and no more", "damaged"),
        (gzip.compress(SMALL.encode(), mtime=0)[:-12], "cut short"),
        (SMALL.encode() + b"2021-01-01 02:00,1,5\n", "has 3 cells, and the header 2"),
        (SMALL.encode() + b'2021-01-01 02:00,"1\n2021-01-01 03:00,1\n', "not closed"),
    ],
)
def test_a_broken_file_is_refused_by_name_and_cause(load, content, cause):
    with pytest.raises(InputError, match=rf"^\S+load\.csv: .*{cause}"):
        load(content)


@pytest.mark.parametrize(
    ("name", "cause"), [("no.csv", "no such file"), ("*.csv", "no file matches"), (".", "folder")]
)
def test_an_absent_file_is_explained(tmp_path, load, name, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_study_file_is_read_in_any_common_encoding(write, encoding):
    assert read_text(write('a = "Zürich"\r\nb = 1\r\n'.encode(encoding))) == 'a = "Zürich"\nb = 1\n'


def test_an_absent_study_file_is_named():
    with pytest.raises(InputError, match=r"^absent\.toml: there is no such file"):
        read_text("absent.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["é", "W/m²", "Åby Älv Öst", "€"])
def test_one_short_label_is_enough_to_read_an_encoding(load, encoding, name):
    assert list(load(SMALL.replace(",a", f",{name}").encode(encoding))) == [name]


def test_unicode_is_read_whatever_code_page_is_named(load):
    assert list(load(SMALL.replace(",a", ",Москва").encode(), encoding="cp1251")) == ["Москва"]


def test_an_accent_far_down_a_file_decides_its_encoding(write):
    text = "# padding\n" * 500_000 + "Zürich\n"
    assert read_text(write(text.encode("cp1252"))) == text


def test_a_character_across_two_blocks_is_still_utf8(write):
    text = "a" + "é" * 2**21 + "éé\n"
    assert read_text(write(text.encode())) == text


def test_quotation_marks_keep_separators_and_line_breaks(load):
    frame = load(
        '"A title\nin two lines"\n\ndate, "a, ""b""","c,\nd"\n2021-01-01,1,2\n2021-01-02,3,4\n'
    )
    assert frame.to_dict("list") == {'a, "b"': [1, 3], "c,\nd": [2, 4]}


def test_an_open_quotation_mark_is_refused_even_after_a_stray_one(load):
    rows = ['2021-01-01,1,5" pipe', '2021-01-02,2,"open', "2021-01-03,3,"]
    with pytest.raises(InputError, match="not closed"):
        load("\n".join(["date,kwh,note", *rows]))
