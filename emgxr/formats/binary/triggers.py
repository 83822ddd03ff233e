"""Channels of trigger codes, and the events in them."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from emgxr.formats.binary.stretches import Plan, stacked
from emgxr.formats.recording import Event
from emgxr.kernels.triggers import code_events, masked

_NAMES = {"status", "trigger", "triggers", "trig", "sti 014", "sti101", "marker", "markers"}


def is_trigger(label: str) -> bool:
    return label.lower() in _NAMES


def trigger_events(
    plan: Plan, picks: Sequence[int], length: int, rate: float, mask: int = -1
) -> Iterator[Event]:
    """The events in channels of codes, of which only the bits in `mask` count."""

    def codes(pick: int, start: int, stop: int) -> np.ndarray:
        return masked(stacked(plan([pick], start, stop)(), stop - start)[0], mask)

    for pick in picks:
        yield from (Event(*found) for found in code_events(partial(codes, pick), length, rate))
