"""Parquet, as Polars and pandas write it."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

from emgxr import EmgError
from emgxr.formats.binary import unpacking
from tests.formats.test_support import names, noise, opened, values


def test_parquet_has_time_text_and_missing_values_like_any_table(tmp_path):
    data = noise(2, 900)
    table = pl.DataFrame(
        {"time": 5 + np.arange(900) / 2000, "^.*$": data[0], "EMG": data[1], "who": "P1"}
    )
    table[4, "EMG"], table[5, "EMG"], data[1, 4:6] = None, np.inf, np.nan
    table.write_parquet(tmp_path / "[a].parquet", row_group_size=128)
    recording = opened(tmp_path / "[a].parquet")
    assert (names(recording), recording.channels[0].rate, recording.start) == (
        ["^.*$", "EMG"],
        2000,
        5,
    )
    np.testing.assert_array_equal(values(recording), data)


@pytest.mark.parametrize("origin", [dt.datetime(2024, 5, 1, tzinfo=dt.UTC), dt.timedelta()])
def test_parquet_takes_its_time_from_a_pandas_index(tmp_path, origin):
    pytest.importorskip("pyarrow")
    index = origin + pd.to_timedelta(np.arange(900) * 500, "us")
    pd.DataFrame({"TA": noise(900)}, index=index).to_parquet(tmp_path / "a.parquet")
    recording = opened(tmp_path / "a.parquet")
    assert [(c.name, c.rate, c.length) for c in recording.channels] == [("TA", 2000, 900)]


def test_only_what_packs_far_better_than_samples_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MOST_UNPACKED", 1000)
    pl.DataFrame({"EMG": noise(1, 900)[0]}).write_parquet(tmp_path / "a.parquet")
    assert opened(tmp_path / "a.parquet").channels[0].length == 900
    pl.DataFrame({"EMG": np.zeros(10**6)}).write_parquet(tmp_path / "b.parquet")
    with pytest.raises(EmgError, match=r"b\.parquet: it unpacks to more than the limit"):
        opened(tmp_path / "b.parquet")
