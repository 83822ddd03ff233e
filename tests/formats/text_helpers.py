"""Writing small text files, and reading them whole."""

import numpy as np

from emgxr.formats.files import File
from emgxr.formats.text import open_text

N = 400
TIME = np.arange(N) / 1000
SIGNAL = np.random.default_rng(0).normal(size=(2, N)).round(5)


def lines(*columns, separator=","):
    return [separator.join(map(str, row)) for row in zip(*columns, strict=True)]


ROWS = lines(TIME, *SIGNAL)
PLAIN = "\n".join(["Time,a,b", *ROWS]) + "\n"


def opened(folder, content, rate=None, name="x.csv"):
    if isinstance(content, list):
        content = "\n".join(content) + "\n"
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_text(File.at(path), rate)


def values(recording, picks=None):
    picks = range(len(recording.channels)) if picks is None else picks
    length = max(recording.channels[pick].length for pick in picks)
    return recording.stretch(list(picks), 0, length)().values


def names(recording):
    return [channel.name for channel in recording.channels]
