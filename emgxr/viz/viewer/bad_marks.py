"""The stretches and channels that someone has marked as bad, and the step that blanks them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from emgxr.record.operations import Step

Labels = tuple[tuple[str, str], ...]  # Dims with their labels. A dim that is left out means all.


class Mark(NamedTuple):
    labels: Labels
    onset: float = -math.inf
    offset: float = math.inf

    def covers(self, labels: Mapping[str, str]) -> bool:
        return all(labels.get(dim, label) == label for dim, label in self.labels)


def as_step(marks: list[Mark]) -> Step:
    """`blank` takes an empty cell for every label, and for a recording's start or end."""

    def seconds(value: float) -> float | str:
        return round(value, 6) if math.isfinite(value) else ""

    dims = dict.fromkeys(dim for mark in marks for dim, _ in mark.labels)
    events: dict[str, Any] = {d: [dict(mark.labels).get(d, "") for mark in marks] for d in dims}
    events["onset"] = [seconds(mark.onset) for mark in marks]
    events["duration"] = [seconds(mark.offset - mark.onset) for mark in marks]
    return {"name": "blank", "events": events}


def from_step(step: Step) -> list[Mark] | None:
    """The marks of a step that `as_step` could have made. None for any other."""
    events = step.get("events")
    plain = step["name"] == "blank" and not any(map(step.get, ("start", "stop", "fill")))
    if not plain or not isinstance(events, dict) or not {"onset", "duration"} <= events.keys():
        return None
    if not all(isinstance(column, list) for column in events.values()):
        return None
    marks = []
    for cells in zip(*events.values(), strict=False):
        row = dict(zip(events, cells, strict=True))
        onset, duration = row.pop("onset"), row.pop("duration")
        if (onset == "") != (duration == "") or "label" in row:
            return None
        labels = tuple((dim, str(label)) for dim, label in row.items() if label != "")
        marks.append(Mark(labels) if onset == "" else Mark(labels, onset, onset + duration))
    return marks
