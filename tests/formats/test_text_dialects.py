import gzip
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from emgxr.errors import EmgError
from emgxr.formats.files import File
from emgxr.formats.recording import NotARecordingError
from emgxr.formats.text import decoding, open_text, row_ranges
from tests.formats.text_helpers import PLAIN, ROWS, SIGNAL, TIME, N, lines, names, opened, values

GERMAN = PLAIN.replace(",", ";").replace(".", ",")
BODY = PLAIN.partition("\n")[2]


def quoted(text, separator):
    return re.sub(rf"[^{separator}\n]+", r'"\g<0>"', text)


SPELLINGS = {
    "plain": PLAIN,
    "no last line end": PLAIN[:-1],
    **{code: PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-32", "utf-16-be")},
    "CR LF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "CR CR LF": PLAIN.replace("\n", "\r\r\n"),
    "mixed line ends": PLAIN.replace("1\n", "1\r\n").replace("2\n", "2\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "semicolons": PLAIN.replace(",", ";"),
    "spaces": PLAIN.replace(",", "   ").replace("\n", " \n  "),
    "padded": PLAIN.replace(",", " , "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t").encode("utf-16"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": quoted(GERMAN, ";").replace(";", ","),
    "decimal commas but for time": re.sub(r"\n0,", "\n0.", GERMAN),
    "quotes": quoted(PLAIN, ","),
    "minus signs": PLAIN.replace("-", "−"),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "trailing separators in rows": "Time,a,b\n" + BODY.replace("\n", ",,\r\n"),
    "leading separators": "".join(f",{line}\n" for line in PLAIN.splitlines()),
    "title": "Trial 3, left arm\n\n" + PLAIN,
    "padded title": "Trial 3,,\n,,\n" + PLAIN,
    "Excel's hint": "sep=;\n" + GERMAN,
    "keys and values": "Subject,7\nGain,1000\nDate,2024-01-05\n" + PLAIN,
    "a long preamble": "# a remark, with 1 or 2 numbers\n" * 3000 + PLAIN,
    "commented names": "# Time,a,b\n" + BODY,
    "comment under names": "Time,a,b\n# go\n" + BODY,
    "rule under names": "Time,a,b\n----,-,-\n" + BODY,
    "dashes for units": "Time,a,b\n-,-,-\n" + BODY,
    "line break in a name": '"Time\n(s)",a,b\n' + BODY,
    "time in another language": "Zaman,a,b\n" + BODY,
    "blank lines": "\n\n" + PLAIN.replace("1\n", "1\n\n"),
    "comments between rows": PLAIN.replace("1\n", "1\n# note\n"),
    "empty rows between rows": PLAIN.replace("1\n", "1\n,,\n"),
    "empty rows at the end": PLAIN + ",,\n" * 50 + "\n",
    "end-of-file marks": PLAIN + "\x1a" + "\0" * 99,
    "text column": ["Time,a,note,b", *lines(TIME, SIGNAL[0], ['"x, ""y"""'] * N, SIGNAL[1])],
    "first column of text": ["side,Time,a,b", *(f"left,{row}" for row in ROWS)],
    "lone quote": ["Time,a,b,note", *(f'{row},5" plate' for row in ROWS)],
    "empty marker column": ["Time,a,b,Marker", *(f"{row}," for row in ROWS)],
    "counters": ["Frame,N,TIME,a,b", *lines(range(N), range(N), ROWS)],
    "pandas index": [",time,a,b", *lines(range(N), ROWS)],
    "R row names": ['"Time","a","b"', *lines((f'"{n + 1}"' for n in range(N)), ROWS)],
    "time last": ["a,b,t", *lines(*SIGNAL, TIME)],
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "gzip in two members": gzip.compress(PLAIN[:999].encode())
    + gzip.compress(PLAIN[999:].encode()),
}


@pytest.fixture(params=[2**19, 700])
def block(request, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK", request.param)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_alike(tmp_path, spelling, block):
    recording = opened(tmp_path, SPELLINGS[spelling])
    assert [(c.name, c.rate, c.length) for c in recording.channels] == [
        ("a", 1000, N),
        ("b", 1000, N),
    ]
    assert not recording.warnings
    assert_array_equal(values(recording), SIGNAL)
    assert_array_equal(recording.stretch([1], 131, 277)().values, SIGNAL[1:, 131:277])


@given(
    st.integers(0, N), st.integers(1, N), st.sampled_from(["plain", "CR", "blank lines", "gzip"])
)
def test_any_stretch_is_a_slice_of_the_whole(tmp_path, monkeypatch, start, size, spelling):
    monkeypatch.setattr(decoding, "BLOCK", 300)
    monkeypatch.setattr(decoding, "_BETWEEN_MARKS", 100)
    task = opened(tmp_path, SPELLINGS[spelling]).stretch([1, 0], start, start + size)
    found = pickle.loads(pickle.dumps(task))().values
    expected = np.pad(SIGNAL, [(0, 0), (0, N)], constant_values=np.nan)
    assert_array_equal(found, expected[::-1, start : start + size])
    assert found.flags.c_contiguous and found.flags.writeable


@pytest.mark.parametrize("spelling", ["plain", "CR", "blank lines", "utf-16"])
def test_a_long_stretch_is_parsed_in_pieces(tmp_path, monkeypatch, spelling):
    monkeypatch.setattr(decoding, "BLOCK", 300)
    monkeypatch.setattr(row_ranges, "_PIECE", 3 * row_ranges.BLOCK)
    recording, read, sizes = opened(tmp_path, SPELLINGS[spelling]), File.read, []
    monkeypatch.setattr(File, "read", lambda f, a, b: sizes.append(b - a) or read(f, a, b))
    assert_array_equal(recording.stretch([1, 0], 7, N - 3)().values, SIGNAL[::-1, 7:-3])
    assert max(sizes) < 1200


def test_a_stretch_reads_only_its_own_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK", 500)
    recording, read, sizes = opened(tmp_path, PLAIN), File.read, []
    monkeypatch.setattr(File, "read", lambda f, a, b: sizes.append(b - a) or read(f, a, b))
    recording.stretch([0], 200, 210)()
    assert 0 < sum(sizes) < len(PLAIN) / 4


def test_opening_parses_no_samples(tmp_path):
    recording = opened(tmp_path, ["Time,a,b", *ROWS[:250], "0.25,1,oops", *ROWS[251:]])
    assert_array_equal(recording.stretch([0, 1], 0, 250)().values, SIGNAL[:, :250])


@pytest.mark.parametrize("row", [0, 1, 250, N - 1])
@pytest.mark.parametrize(
    "cell", ["", "NULL", "NaN", "nan", "NA", "n/a", "#N/A", "None", "-", "inf", "-Inf", " ", '""']
)
def test_missing_samples_keep_their_places(tmp_path, cell, row):
    rows = [*ROWS[:row], f"{TIME[row]},{cell},{cell}", *ROWS[row + 1 :]]
    expected = np.where(np.arange(N) == row, np.nan, SIGNAL)
    assert_array_equal(values(opened(tmp_path, ["Time,a,b", *rows])), expected)


@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize("missing", [",", "NaN,NaN"])
def test_a_row_of_missing_cells_is_a_sample_without_time(tmp_path, row, missing):
    rows = lines(*SIGNAL)
    found = values(opened(tmp_path, ["a,b", *rows[:row], missing, *rows[row:]]))
    assert_array_equal(found, np.insert(SIGNAL, row, np.nan, axis=1))


def test_a_blank_line_in_a_single_column_is_a_missing_sample(tmp_path):
    recording = opened(tmp_path, "a\n1.5\n\n2.5\n3.5\n\n\n")
    assert_array_equal(values(recording), [[1.5, np.nan, 2.5, 3.5]])
    assert_array_equal(recording.stretch([0], 1, 2)().values, [[np.nan]])
    assert "blank" in recording.warnings[0]


def test_a_channel_without_any_sample_is_still_a_channel(tmp_path):
    recording = opened(tmp_path, ["Time,a,b", *lines(TIME, SIGNAL[0], [""] * N)])
    assert_array_equal(values(recording), [SIGNAL[0], np.full(N, np.nan)])


@pytest.mark.parametrize("no, yes", [("False", "True"), ("0", "1"), ("FALSE", "1.0")])
def test_a_mask_column_feeds_valid(tmp_path, no, yes):
    valid = np.arange(N) % 7 > 0
    recording = opened(tmp_path, ["Time,a,b,mask_b", *lines(ROWS, np.where(valid, yes, no))])
    assert [(c.name, c.masked) for c in recording.channels] == [("a", False), ("b", True)]
    assert_array_equal(recording.stretch([0, 1], 0, N)().valid, [np.ones(N), valid])


@pytest.mark.parametrize(
    "header",
    [
        "Time (s),a (µV),b [mV]",
        "Time,a,b\ns,µV,mV",
        "Time,a,b\n[sec],(µV),(mV)",
        '"Time,s","a,µV","b,mV"',
        "Units: µV, mV\nTime,a,b",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_units_are_read_wherever_they_stand(tmp_path, header, encoding):
    recording = opened(tmp_path, f"{header}\n{BODY}".encode(encoding))
    assert [(c.name, c.unit) for c in recording.channels] == [("a", "µV"), ("b", "mV")]
    assert_array_equal(values(recording), SIGNAL)


def test_names_in_a_guessed_code_page_come_with_a_warning(tmp_path):
    recording = opened(tmp_path, f"Time,bíceps,b\n{BODY}".encode("cp1252"))
    assert names(recording) == ["bíceps", "b"]
    assert "UTF-8" in recording.warnings[0]


@pytest.mark.parametrize(
    "header, expected",
    [
        ("Time,EMG,EMG", ["EMG", "EMG_2"]),
        ("Time,1,2", ["1", "2"]),
        ("Time,Biceps (L),EMG (20-450 Hz)", ["Biceps (L)", "EMG (20-450 Hz)"]),
        ("Time,x,sample", ["x", "sample"]),
        ("Time,,", ["1", "2"]),
        ("Recorded on Monday", ["1", "2"]),
        ("", ["1", "2"]),
    ],
)
def test_channel_names(tmp_path, header, expected):
    recording = opened(tmp_path, f"{header}\n{BODY}")
    assert (names(recording), recording.channels[0].rate) == (expected, 1000)
    assert_array_equal(values(recording), SIGNAL)


@pytest.mark.parametrize(
    "content",
    [["0,1", *lines(*SIGNAL)], [",0,1", *lines(range(N), *SIGNAL)], lines(range(N), *SIGNAL)],
)
def test_the_numbers_that_pandas_adds_are_not_samples(tmp_path, content):
    assert_array_equal(values(opened(tmp_path, content)), SIGNAL)


@pytest.mark.parametrize("header", [[], ["EMG"]])
def test_one_column_with_decimal_commas_is_not_two(tmp_path, header):
    rows = [str(value).replace(".", ",") for value in SIGNAL[0]]
    assert_array_equal(values(opened(tmp_path, header + rows)), SIGNAL[:1])


def test_thousands_separators_are_not_decimal_commas(tmp_path):
    counts = np.tile([987, 1023, 2400, 512], N // 4)
    recording = opened(tmp_path, ["a\tb", *(f"{n:,}\t{n:,}" for n in counts)])
    assert_array_equal(values(recording), [counts, counts])


def test_a_comma_that_could_mark_either_comes_with_a_warning(tmp_path):
    assert "thousands" in opened(tmp_path, ["a\tb", *["1,023\t2,400"] * 20]).warnings[0]


@pytest.mark.parametrize("end", ["0.4,0.12", "0.4,0.12\n", "0.4,0.1,-", "0.4,0.1,1e", "0."])
def test_a_last_line_cut_short_is_left_out(tmp_path, end):
    recording = opened(tmp_path, PLAIN + end)
    assert_array_equal(values(recording), SIGNAL)
    assert "cut short" in recording.warnings[0]


def test_a_last_number_that_lost_its_exponent_is_left_out(tmp_path):
    text = "\n".join(f"{value * 1e-5:.4e}" for value in SIGNAL[0])[:-4]
    assert abs(values(opened(tmp_path, text))).max() < 1e-4


@pytest.mark.parametrize("footer", ["End of data", "\nTotal,1,2", "Rows: 400\nSaved by me"])
def test_a_footer_is_passed_over_aloud(tmp_path, footer):
    recording = opened(tmp_path, PLAIN + footer)
    assert_array_equal(values(recording), SIGNAL)
    assert "below the samples" in recording.warnings[0]


@pytest.mark.parametrize("row", [0, 1, 250, N - 1])
@pytest.mark.parametrize("cell", ["0.0l3", "oops", "1.2.3", "nulls", "1e+", "1-2"])
def test_a_bad_cell_is_named_with_its_line_and_column(tmp_path, row, cell, block):
    rows = ["# title", "Time,a,b", *ROWS[:row], "", f"{TIME[row]},1,{cell}", *ROWS[row + 1 :]]
    message = f'x.csv, line {row + 4}, column "b": "{cell}" is not a number.'
    with pytest.raises(EmgError, match=re.escape(message)):
        values(opened(tmp_path, rows))


@pytest.mark.parametrize("cell", ["oops", "about 0.0", "O.0"])
def test_a_bad_first_cell_is_not_taken_for_part_of_the_header(tmp_path, cell):
    with pytest.raises(EmgError, match='line 2, column "a"'):
        values(opened(tmp_path, ["a,b", f"{cell},0.5", *lines(*SIGNAL)]))


@pytest.mark.parametrize("picks", [[0], [0, 1]])
@pytest.mark.parametrize("row", [0, 250])
@pytest.mark.parametrize("cells", ["1", "1,2,3", "1,2,,4"])
def test_a_ragged_row_is_refused(tmp_path, cells, row, picks):
    rows = ["Time,a,b", *ROWS[:row], f"{TIME[row]},{cells}", *ROWS[row + 1 :]]
    with pytest.raises(EmgError, match=rf"line {row + 2}: the row has \d cells instead of 3"):
        values(opened(tmp_path, rows), picks)


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "is empty"),
        ("\ufeff\n\n", "is empty"),
        ("Time,a,b\n", "no rows"),
        ("a,b\n,\n,\n", "no rows"),
        (b"PK\3\4" + bytes(range(256)), "not text"),
        (gzip.compress(PLAIN.encode())[:-30], "cut short"),
        (PLAIN.replace(".", ","), "Decimal commas"),
        ("1," * 30_000 + "1\n", "limit is 20,000"),
        ("1" * 2**21, "longer than the limit"),
        (PLAIN + "1" * 2**21 + "\n" + BODY, "longer than the limit"),
        (["a;b", *["1.023;0,5", "987;0,25"] * 9], "decimal commas"),
        (["a;b", *["1 023;0,5", "2 987;0,25"] * 9], "not a number"),
        (lines(*SIGNAL.T), "Transpose"),
        (["time,muscle,value", *lines(TIME, ["a", "b"] * (N // 2), SIGNAL[0])], "Pivot"),
        (["Time,EMG,b", *lines(TIME, ["0.5 mV"] * N, SIGNAL[1])], "not a number"),
        ([*GERMAN.splitlines()[:-1], "0,399;1.234;1"], "decimal commas"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_broken_recording_is_an_error(tmp_path, content, message):
    with pytest.raises(EmgError, match=message) as caught:
        values(opened(tmp_path, content))
    assert not isinstance(caught.value, NotARecordingError)


@pytest.mark.parametrize(
    "name, content",
    [
        ("notes.txt", ""),
        ("notes.txt", "Electrode 2 came loose at 14:05.\nRepeat trial 3\n"),
        ("notes.txt", "Protocol\n1. Clean the skin\n2. Attach 4 electrodes\n3. Record 60 s\n"),
        ("notes.txt", "P01 fine\nP02 noisy, 50 Hz\n"),
        ("notes.txt", "Room\n12\nNo remarks\nOr hardly any\n"),
        ("participants.tsv", "participant_id\tage\nsub-01\t23\nsub-02\t31\n"),
        ("people.csv", "subject,age,height\n1,23,1.8\n2,31,1.7\n3,40,1.6\n"),
        ("groups.csv", "participant,group\n01,control\n02,patient\n"),
        ("words.csv", "muscle,side\nbiceps,left\ntriceps,right\n"),
        ("events.tsv", "onset\tduration\ttrial_type\n1.5\t0.5\tgo\n4.2\t0.5\tstop\n"),
        ("events.csv", "time,label\n1.5,go\n4.2,stop\n"),
        ("events.csv", "time,code\n1.5,1\n4.2,2\n4.9,1\n"),
        ("features.csv", "source,channel,rms\n01.csv,a,0.1\n01.csv,b,0.2\n"),
        ("features.csv", "participant,channel,time,rms\n1,1,0,0.1\n1,1,0.01,0.2\n"),
        ("Features.csv", "File_Path,EMG_zyg_Min\n01.csv,0.1\n"),
    ],
)
def test_other_text_is_not_a_recording(tmp_path, name, content):
    with pytest.raises(NotARecordingError, match=name):
        opened(tmp_path, content, name=name)


def test_a_remote_file_reads_like_a_local_one():
    system = pytest.importorskip("fsspec").filesystem("memory")
    system.pipe("/text/x.csv", PLAIN.encode())
    assert_array_equal(values(open_text(File.at("/text/x.csv", system=system), None)), SIGNAL)


@given(
    st.lists(
        st.tuples(st.floats(-1e25, 1e25), st.sampled_from([".6f", ".0f", "g", ".4E", ".15g", ""])),
        min_size=2,
        max_size=4,
    )
)
def test_numbers_are_read_to_the_last_bit(tmp_path, cells):
    texts = [format(*cell) for cell in cells]
    found = values(opened(tmp_path, ["a,b", *lines(texts, texts[::-1])]))[0]
    assert found.tobytes() == np.array([float(text) for text in texts]).tobytes()
