"""Calls of the functions in exports/."""

import tempfile
from pathlib import Path

import pandas as pd

import emgxr


def _exported(ds):
    with tempfile.TemporaryDirectory() as folder:
        emgxr.export(ds, folder, "csv")
        return pd.concat(map(pd.read_csv, sorted(Path(folder).glob("*.csv"))))


CALLS = {"export": _exported}
