"""The phases of a cycle, such as stance and swing: where each begins, and which points it gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emgxr.errors import EmgError, check_count, check_positive, suggestion, warn
from emgxr.experiment.epochs import event_ends
from emgxr.selection import as_labels
from emgxr.study.labels import as_label

_MOST_POINTS = 100_001
_EXAMPLE = 'phases={"stance": 60, "swing": 40}'


@dataclass(frozen=True)
class Phases:
    """A cycle without phases has one, which has no name."""

    shares: dict[str, float]  # In percent.
    points: int | list[int]  # In all, or for each phase.

    @classmethod
    def of(cls, phases: Mapping[str, float] | Sequence[str] | None, points: Any) -> "Phases":
        names = (
            []
            if phases is None
            else list(phases)
            if isinstance(phases, Mapping)
            else as_labels(phases)
        )
        if phases is not None and (
            len(set(names)) < max(len(names), 2)
            or not all(isinstance(n, str) and n.isidentifier() for n in names)
        ):
            raise EmgError(
                f"phases={phases!r} does not name two or more phases, each by one word. Give them "
                f"with their percent of the cycle, as in {_EXAMPLE}."
            )
        if np.ndim(points):
            counts = [check_count("points", n, least=2, most=_MOST_POINTS) for n in points]
            if len(counts) != len(names):
                raise EmgError(f"points={counts} needs one name in phases= for each number.")
            return cls(
                {n: 100 * k / sum(counts) for n, k in zip(names, counts, strict=True)}, counts
            )
        points = check_count("points", points, least=2, most=_MOST_POINTS)
        if not isinstance(phases, Mapping):
            return cls({name: 100 / len(names) for name in names}, points)
        shares = {name: check_positive("phases", share) for name, share in phases.items()}
        if abs(sum(shares.values()) - 100) > 1e-6:
            raise EmgError(
                f"The phases add up to {sum(shares.values()):g}%, not 100%. Give them as "
                f"in {_EXAMPLE}."
            )
        return cls(shares, points)

    @property
    def size(self) -> int:
        return int(np.sum(self.points))

    def _edges(self) -> np.ndarray:
        """Where each phase begins among the points, and where the last one ends."""
        if isinstance(self.points, list):
            return np.cumsum([0.0, *self.points])
        return (
            np.cumsum([0, *self.shares.values()] if self.shares else [0, 100])
            * (self.size - 1)
            / 100
        ).round(9)

    def labels(self) -> np.ndarray:
        places = np.searchsorted(self._edges()[1:-1], np.arange(self.size), "right")
        return np.array(list(self.shares), object)[places]

    def steps(self, knots: np.ndarray) -> np.ndarray:
        """The `steps` of `Windows`, from ... × (phases + 1) positions in samples."""
        edges, spans = self._edges(), np.diff(knots)
        # With points of its own, a phase ends on the last sample before the next one.
        apart = float(isinstance(self.points, list))
        step = np.maximum(spans - apart, 0) / (np.diff(edges) - apart)
        firsts = np.broadcast_to(edges[:-1], step.shape)
        return np.stack([firsts, knots[..., :-1] - knots[..., :1], step], axis=-1)


def split_names(phases: Phases, splits: Any, table: pd.DataFrame) -> list[str]:
    """The columns or labels at which the later phases begin. By default there are none."""
    if splits is None:
        if len(phases.shares) > 2 or (phases.shares and not {"offset", "duration"} & set(table)):
            raise EmgError(
                "The events do not say where each phase begins. Give splits= with a label or a "
                'column of times for each phase after the first, such as splits=["toe off"].'
            )
        return []
    names = list(map(as_label, as_labels(splits)))
    if len(names) != len(phases.shares) - 1:
        raise EmgError(f"splits={names} needs phases= with {len(names) + 1} names. Give those.")
    known = [name for name in table if table[name].dtype.kind in "fi" and name != "onset"]
    known += list(dict.fromkeys(map(as_label, table.get("label", ()))))
    for name in names:
        if name not in known:
            raise EmgError(
                f'splits= names "{name}", which is no label and no column of times. '
                f"{suggestion(name, known)}"
            )
    return names


def with_knots(
    cycles: pd.DataFrame,
    pairs: pd.DataFrame,
    table: pd.DataFrame,
    phases: Phases,
    splits: list[str],
) -> tuple[pd.DataFrame, np.ndarray]:
    """The cycles whose phases come in order, and the times that bound those: cycles × knots."""
    knots = [cycles["onset"].to_numpy()]
    if phases.shares and not splits:
        knots.append(event_ends(table, "phases=")[cycles["event"]])
    for name in splits:
        if name in table:
            knots.append(table[name].to_numpy(float)[cycles["event"]])
        else:
            marks = pairs[table["label"].map(as_label).to_numpy()[pairs["event"]] == name]
            knots.append(_next_after(knots[-1], cycles["line"].to_numpy(), marks))
    times = np.stack([*knots, cycles["end"].to_numpy()], axis=-1)
    whole = (np.diff(times) > 0).all(axis=-1)
    if not whole.all():
        lacking = cycles[~whole]
        problem = (
            f"In {len(lacking):,} of {len(cycles):,} cycles, the first at "
            f"{lacking['onset'].iloc[0]:g} s, the start of a phase is missing or out of order"
        )
        if not whole.any():
            raise EmgError(f"{problem}. Give each event its duration, or give splits=.")
        warn(f"{problem}, so they are left out. Check the events.")
    return cycles[whole].reset_index(drop=True), times[whole]


def _next_after(times: np.ndarray, lines: np.ndarray, marks: pd.DataFrame) -> np.ndarray:
    found = np.full(times.size, np.nan)
    for line, own in marks.groupby("line"):
        onsets = np.r_[own["onset"].to_numpy(), np.nan]
        found[lines == line] = onsets[np.searchsorted(onsets[:-1], times[lines == line], "right")]
    return found
