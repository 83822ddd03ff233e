"""Calls on evoked responses, co-contraction and synergies."""

import emgxr
from tests.calls import EVENTS


def _normalised(ds):
    smoothed = emgxr.smooth(ds)
    return emgxr.normalize(smoothed, smoothed)


CALLS = {
    "evoked": lambda ds: emgxr.evoked(emgxr.epoch(ds, EVENTS, -0.2, 0.4), 0.01, 0.2),
    "cocontraction": lambda ds: emgxr.cocontraction(_normalised(ds), [("EMG1", "EMG2")]),
    "synergies": lambda ds: emgxr.synergies(emgxr.smooth(ds), 1, starts=1),
}
