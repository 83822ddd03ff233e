"""Workbooks: which sheets are recordings, and what a small one may unpack to."""

import zipfile

import numpy as np
import pytest

import emgxr
from emgxr import EmgError, EmgWarning
from tests.studies import labels, noise

xlsxwriter = pytest.importorskip("xlsxwriter")

SLOW = np.sin(np.arange(300) / 60).round(4)


def write_book(path, **sheets):
    path.parent.mkdir(exist_ok=True)
    with xlsxwriter.Workbook(path) as book:
        for name, columns in sheets.items():
            sheet = book.add_worksheet(name)
            for k, (title, values) in enumerate(columns.items()):
                sheet.write_column(0, k, [title] * isinstance(title, str) + list(values))
    return path


def test_sheets_of_emg_are_trials(tmp_path):
    write_book(tmp_path / "P1.xlsx", walk={"TA": noise(300, 1)}, run={"TA": noise(200, 2)})
    write_book(tmp_path / "P2.xlsx", walk={"TA": noise(300, 3)})
    ds = emgxr.open_study(tmp_path, sampling_rate=1000)
    assert labels(ds, "trial") == ["run", "walk"]
    assert labels(ds, "duration") == [[0.2, 0.3], [0, 0.3]]
    np.testing.assert_array_equal(ds.signal[:, 1, 0], [noise(300, 1), noise(300, 3)])
    one = emgxr.open_study(tmp_path, sampling_rate=1000, sheet="Walk")
    np.testing.assert_array_equal(one.signal, ds.signal[:, 1])
    with pytest.raises(EmgError, match=r'P2\.xlsx: sheet="run" is not there.*walk'):
        emgxr.open_study(tmp_path, sampling_rate=1000, sheet="run")


def test_sheets_get_a_dim_of_their_own_beside_trials(tmp_path):
    for name in ("pre", "post"):
        write_book(tmp_path / "P1" / f"{name}.xlsx", a={"TA": noise()}, b={"TA": noise()})
    assert emgxr.open_study(tmp_path, sampling_rate=1000).source.dims[1:] == ("trial", "sheet")


@pytest.mark.parametrize(
    "sheets",
    [
        {"other": {0: noise(300), 1: noise(300)}, "EMG": {0: noise(300, 9)}},
        {"other": {"Drehmoment": SLOW}, "Tabelle2": {"Wade": noise(300, 9)}},
        {"other": {"Force": noise(300)}, "Sheet2": {"x1": noise(300, 9)}},
        {"other": {"TA": abs(SLOW)}, "raw": {"TA": noise(300, 9)}},
        {"other": {"TA": noise(12)}, "raw": {"TA": noise(300, 9)}},
    ],
)
def test_a_sheet_of_something_else_is_no_recording(tmp_path, sheets):
    with pytest.warns(EmgWarning, match='left out: "other".*sheet='):
        ds = emgxr.open_study(write_book(tmp_path / "a.xlsx", **sheets), sampling_rate=1000)
    np.testing.assert_array_equal(ds.signal, [[noise(300, 9)]])


@pytest.mark.parametrize("cell", ["XFD1048576", "Z1048576", "AAA9000"])
def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_laid_out(tmp_path, cell):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, noise())
        sheet.write(cell, 1)
    with pytest.raises(EmgError, match="spans more than the limit"):
        emgxr.open_study(tmp_path / "a.xlsx", sampling_rate=1000)


def test_repeated_cells_of_an_ods_file_are_counted(tmp_path):
    row = '<table:table-row table:number-rows-repeated="1000000"><table:table-cell office:value-'
    row += 'type="float" office:value="1" table:number-columns-repeated="90"/></table:table-row>'
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        book.writestr("content.xml", row)
    with pytest.raises(EmgError, match="spans more than the limit"):
        emgxr.open_study(tmp_path / "a.ods", sampling_rate=1000)
