"""A computed quality check, arranged by recording with the worst first."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from emgxr.features.verdicts import LIMITS
from emgxr.viz import labels

# From what needs the most attention to what needs none.
VERDICTS = ("unreadable", "bad", "check", "empty", "ok", "absent")
FLAGGED = ("bad", "check")


@dataclass(frozen=True)
class Recording:
    """One recording's verdicts, each array with a value for each channel."""

    place: dict[Hashable, int]
    participant: str
    name: str
    source: str
    error: str
    verdicts: np.ndarray
    reasons: np.ndarray
    excess: np.ndarray  # The most times that any measure exceeds its limit.

    @property
    def verdict(self) -> str:
        return worst_of(self.verdicts)

    def among(self, *verdicts: str) -> list[int]:
        """The channels that have one of some verdicts, the worst first."""
        found = np.flatnonzero(np.isin(self.verdicts, verdicts)).tolist()
        return sorted(found, key=lambda k: (VERDICTS.index(self.verdicts[k]), -self.excess[k]))


def worst_of(verdicts: np.ndarray) -> str:
    return min(set(verdicts.tolist()), key=VERDICTS.index)


def channels_of(quality: xr.Dataset) -> list[str]:
    if "channel" not in (*quality.dims, *quality.coords):
        return ["signal"]
    return [labels.as_text(label) for label in quality["channel"].values.ravel().tolist()]


def recordings_of(quality: xr.Dataset) -> list[Recording]:
    """In the study's order, absent ones included."""
    sizes = {dim: size for dim, size in quality["verdict"].sizes.items() if dim != "channel"}
    width = quality.sizes.get("channel", 1)

    def table(name: str) -> np.ndarray:
        variable = quality.variables.get(name, xr.Variable((), "")).to_base_variable()
        return variable.set_dims({**sizes, "channel": width}).values.reshape(-1, width)

    limits = {name: limit.check for name, limit in LIMITS.items() if name in quality}
    excess = np.max([np.nan_to_num(table(name) / limit) for name, limit in limits.items()], axis=0)
    people, sources, errors = (table(name)[:, 0] for name in ("participant", "source", "error"))
    verdicts, reasons = table("verdict"), table("reason")
    names = labels.place_names(quality, list(sizes))
    return [
        Recording(
            place,
            str(people[k]),
            names[k] or str(people[k]) or "The recording",
            str(sources[k]),
            str(errors[k]),
            verdicts[k],
            reasons[k],
            excess[k],
        )
        for k, place in enumerate(labels.places(sizes))
    ]


def worst_first(recordings: list[Recording]) -> list[Recording]:
    """Those that have samples to draw."""
    drawable = [one for one in recordings if one.among(*FLAGGED, "ok") and not one.error]
    return sorted(drawable, key=_rank)


def _rank(recording: Recording) -> tuple[int, float]:
    worst = recording.among(*FLAGGED, "ok")[0]
    return VERDICTS.index(recording.verdicts[worst]), -recording.excess[worst]
