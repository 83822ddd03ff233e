"""Channels of trigger codes, and the events in them."""

from collections.abc import Callable, Iterator

import numpy as np

from emgxr.formats.recording import Event

_NAMES = {"status", "trigger", "triggers", "trig", "sti 014", "sti101", "marker", "markers"}
_PIECE = 2**20


def is_trigger(label: str) -> bool:
    return label.lower() in _NAMES


def changes(codes: Callable[[int, int], np.ndarray], length: int, rate: float) -> Iterator[Event]:
    """An event wherever the code changes to one other than 0. It lasts until the next change."""
    places, values = [], []
    for start in range(0, length, _PIECE):
        before = max(start - 1, 0)
        piece = codes(before, min(start + _PIECE, length))
        at = np.flatnonzero(np.diff(piece)) + 1
        places.append(at + before)
        values.append(piece[at])
    onsets = np.concatenate(places)
    spans = np.diff(onsets, append=length)
    for onset, span, code in zip(onsets, spans, np.concatenate(values), strict=True):
        if code:
            yield Event(onset / rate, span / rate, str(code))
