"""Signals and folders in EMGFlow's layout."""

from pathlib import Path

import numpy as np
import pandas as pd

from emgxr.compat import emgflow as EMGFlow


def signal(rows=1000, rate=1000, gaps=(), seed=0):
    """Two columns of noise. "a" has the gaps, each a start and a length."""
    a, b = np.random.default_rng(seed).normal(size=(2, rows))
    for start, length in gaps:
        a[start : start + length] = np.nan
    return pd.DataFrame({"Time": np.arange(rows) / rate, "a": a, "b": b})


def write(folder, files):
    for name, content in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            content.to_csv(path, index=False)
    return folder


def study(root, files):
    paths = EMGFlow.make_paths(root)
    write(paths["raw"], files)
    return paths


def names(folder):
    """Every file under a folder, hidden ones too."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in files)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=1e-10)
