"""The one reader of small tables, and the limits on what a packed file may come to."""

import gzip

import pytest

import emgxr
from emgxr import EmgError
from emgxr.formats import tables
from emgxr.formats.files import File
from emgxr.formats.text import decoding

PLAIN = "participant,group,height\n01,Müller,1.75\n02,b c,1.8\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read(folder, content, encoding=None):
    (folder / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tables.read_frame(File.at(folder / "t.csv"), ["participant"], encoding).to_dict("list")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        PLAIN.replace("height\n", "height\n-,-,m\n"),
        GERMAN.replace(";", "\t"),
        "sep=;\n" + GERMAN,
        "Study A,,\n,,\n" + PLAIN,
        "Participant\n\nList of each participant, by group, age, height, and more\n" + GERMAN,
        "# exported 2024-01-01\n" + PLAIN + ",,\n\n",
        PLAIN.replace("\n", ",\r\n").replace("01", '="01"'),
        PLAIN.replace("1.75", '"1,75"').replace("1.8", '"1,8"'),
        PLAIN.replace("\n", "\r").encode("cp1252"),
        PLAIN.encode("utf-16"),
        gzip.compress(PLAIN.encode("utf-8-sig"), mtime=0),
    ],
)
def test_a_table_is_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == {
        "participant": ["01", "02"],
        "group": ["Müller", "b c"],
        "height": ["1.75", "1.8"],
    }


def test_a_header_without_a_known_title_is_found_below_a_heading(tmp_path):
    assert read(tmp_path, "Study A\n\ncode;age\nx;24\n") == {"code": ["x"], "age": ["24"]}


def test_an_encoding_is_for_the_tables_that_are_not_utf8(tmp_path):
    for written in ("gbk", "utf-8"):
        content = "participant,group\n01,对照组\n".encode(written)
        assert read(tmp_path, content, "gbk")["group"] == ["对照组"]


def test_a_comma_in_doubt_stays_text(tmp_path):
    assert read(tmp_path, "participant\tx\ty\n1\t1,750\t1,2,3\n")["x"] == ["1,750"]


@pytest.mark.parametrize(("limit", "value"), [("LARGEST", 5000), ("MOST_LINES", 100)])
def test_a_table_past_the_limit_is_refused(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(tables, limit, value)
    with pytest.raises(EmgError, match=f"t.csv: this is past the limit.*{value:,}"):
        read(tmp_path, gzip.compress(b"participant,age\n" + b"01,24\n" * 1000))


def test_a_recording_that_unpacks_vastly_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_ALWAYS_UNPACKED", 2**20)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"EMG\n" + b"1\n" * 2**20))
    with pytest.raises(EmgError, match="more than 200 times its size"):
        emgxr.open_study(tmp_path / "a.csv.gz", sampling_rate=1000)
