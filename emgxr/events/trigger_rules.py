"""What counts as an event in a trigger channel, whether it lies in a study or in a file."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emgxr.chunks.blocks import Block, Rows
from emgxr.errors import (
    EmgError,
    check_choice,
    check_count,
    check_number,
    check_positive,
    listing,
    warn,
)
from emgxr.kernels import triggers
from emgxr.kernels.trigger_levels import Outline, Thresholds, look_back, thresholds, two_levels
from emgxr.kernels.triggers import Pulses, Runs

EDGES = ("start", "end", "rising", "falling")
KINDS = ("line", "codes", "force")


class Rule(NamedTuple):
    """The options of `find_events` that say what an event is."""

    edge: str = "start"
    threshold: float | None = None
    min_duration: float | None = None
    mask: int | None = None
    kind: str | None = None

    @classmethod
    def of(cls, edge: Any, threshold: Any, min_duration: Any, mask: Any, kind: Any) -> "Rule":
        if threshold is not None and (mask is not None or kind == "codes"):
            raise EmgError(
                'threshold= is for a line or a force, and mask= and kind="codes" are for codes. '
                "Give only one."
            )
        if min_duration is not None:
            min_duration = check_positive("min_duration", min_duration, or_zero=True)
        return cls(
            check_choice("edge", edge, EDGES),
            None if threshold is None else check_number("threshold", threshold),
            min_duration,
            None if mask is None else check_count("mask", mask, most=2**53),
            None if kind is None else check_choice("kind", kind, KINDS),
        )


@dataclass(frozen=True)
class Reader:
    """The two passes over a channel: for its thresholds, and then for its runs."""

    rule: Rule
    rate: float
    newtons: bool = False
    texts: tuple[str, ...] = ()  # The labels that its codes stand for.

    def summarise(self, block: Block, *arrays: np.ndarray) -> list[Outline]:
        rows = zip(self._values(arrays[0]), block.rows.lengths.tolist(), strict=True)
        return [Outline.of(x, block.offset, block.start, size, self.rate) for x, size in rows]

    def merge(self, earlier: list[Outline], later: list[Outline]) -> list[Outline]:
        return list(map(Outline.plus, earlier, later))

    def finish(self, rows: Rows, outlines: list[Outline]) -> np.ndarray:
        return np.array([self._thresholds(outline) for outline in outlines])

    def __call__(self, block: Block, x: np.ndarray) -> np.ndarray:
        rows = zip(self._values(x), *block.rows.values, strict=True)
        states = [Thresholds(*found).states(row) for row, *found in rows]
        return triggers.run_table(np.stack(states), block.offset)

    def one_channel(
        self, read: Callable[[int, int], np.ndarray], length: int
    ) -> tuple[Runs, Thresholds]:
        """Both passes, over a channel that `read(start, stop)` gives."""
        whole = Outline.of(np.empty(0), 0, 0, length, self.rate)
        for start, stop in triggers.pieces(length):
            offset = max(start - look_back(self.rate), 0)
            x = self._values(read(offset, stop))
            whole = whole.plus(Outline.of(x, offset, start, length, self.rate))
        found = self._thresholds(whole)
        return Runs.read(lambda *part: found.states(self._values(read(*part))), length), found

    def _values(self, x: np.ndarray) -> np.ndarray:
        x = np.where(np.isfinite(x), x, np.nan)
        return x if self.rule.mask is None else triggers.masked(x, self.rule.mask)

    def _thresholds(self, outline: Outline) -> Thresholds:
        rule = self.rule
        force = {None: self.newtons or None, "force": True}.get(rule.kind, False)
        if rule.threshold is None:
            coded = rule.kind == "codes" or rule.mask or self.texts
            if coded or (outline.is_exact() and not force):
                return Thresholds(rounded=float(not outline.is_exact()))
        return thresholds(outline, self.rate, rule.threshold, self.newtons, force)


def events_in(
    name: str,
    reader: Reader,
    channels: list[tuple[Runs, Thresholds]],
    titles: Sequence[str],
    *,
    coded: bool = False,
) -> pd.DataFrame:
    """The events of one line in some recordings: row, label, kind, onset and duration.

    Times are in samples. With `coded`, even a single code is one.
    """
    rule, rate = reader.rule, reader.rate
    shortest = None if rule.min_duration is None else math.ceil(rule.min_duration * rate - 1e-6)
    exact = {}
    for row, (runs, found) in enumerate(channels):
        if np.isnan(found.sign):
            runs = runs.gaps_closed(rate) if not reader.texts else runs
            if rule.kind is None and not (coded or rule.mask or reader.texts):
                runs = triggers.without_flicker(runs)
            exact[row] = _settled(runs, reader, shortest)
    if rule.kind is None:
        coded = coded or bool(rule.mask or reader.texts)
        coded = coded or _are_codes([one[1] for one in exact.values()])
    else:
        coded = rule.kind == "codes"
    parts, signs, notes = [], dict[float, str](), []
    for row, (runs, found) in enumerate(channels):
        if row in exact and coded:
            _, runs, idle = exact[row]
            restless = bool(reader.texts) or not (runs.values == idle).any()
            pulses = triggers.code_pulses(runs, idle, first_counts=restless)
            labels = [_code_text(code, reader.texts) for code in pulses.values]
            starts, kind = rule.edge in ("start", "rising"), "codes"
        else:
            runs, found = _as_line(*exact[row]) if row in exact else (_held(runs, rate), found)
            if found.either_way and triggers.rests_on(runs):
                runs = runs.holding(triggers.CERTAIN - runs.values)
                found = found._replace(sign=-found.sign)
            pulses = triggers.line_pulses(runs, rate, shortest)
            labels = [name] * pulses.starts.size
            starts = rule.edge in ("start", "rising" if found.sign > 0 else "falling")
            kind = "line" if found.either_way or row in exact else "force"
            signs |= {found.sign: titles[row]} if pulses.starts.size else {}
        parts.append(_edges(pulses, labels, starts, kind == "codes").assign(row=row, kind=kind))
        notes.append(pulses)
    if uneven := [title for title, (_, own) in zip(titles, channels, strict=True) if own.uneven]:
        warn(
            f'{listing(uneven, 4)}: "{name}" has pulses of several heights, which are not told '
            'apart. If they are whole codes, give kind="codes", and else a threshold=.'
        )
    _report(name, rule, titles, notes, [len(part) for part in parts], signs)
    kinds = {"onset": float, "duration": float, "label": str, "row": int, "kind": str}
    table = pd.concat([part for part in parts if len(part)] or [pd.DataFrame(columns=list(kinds))])
    return table.astype(kinds).reset_index(drop=True)


def _settled(runs: Runs, reader: Reader, shortest: int | None) -> tuple[Runs, Runs, float]:
    """The runs as they were, the same without passing values, and the code of rest."""
    if not reader.texts:
        idle = triggers.idle_code(runs)
        return runs, triggers.settled(runs, idle, reader.rate, shortest), idle
    # Text does not bounce. Its rest is the empty cell.
    blank = [code for code, text in enumerate(reader.texts) if not text.strip()]
    runs = runs.holding(
        np.where(np.isin(runs.values, blank), -1, np.nan_to_num(runs.values, nan=-1))
    )
    return runs, triggers.settled(runs, -1, reader.rate, shortest or 0), -1.0


def _levels(runs: Runs) -> np.ndarray:
    return np.unique(runs.values[~np.isnan(runs.values)])


def _are_codes(recordings: list[Runs]) -> bool:
    """One recording may hold a single code, and the next one another."""
    levels = [_levels(runs) for runs in recordings]
    together = np.unique(np.concatenate([np.empty(0), *levels]))
    return any(one.size > 2 for one in levels) or (together.size > 2 and not (together % 1).any())


def _as_line(raw: Runs, settled: Runs, idle: float) -> tuple[Runs, Thresholds]:
    levels = _levels(settled)
    levels = levels if levels.size > 1 else _levels(raw)
    if levels.size == 2:
        found = two_levels(*levels)
        return raw.holding(found.states(raw.values)), found
    on = np.where(raw.values == idle, triggers.OFF, triggers.CERTAIN)
    return raw.holding(np.where(np.isnan(raw.values), np.nan, on)), Thresholds(1.0)


def _held(states: Runs, rate: float) -> Runs:
    return states.gaps_closed(rate, blank_is_zero=False)


def _code_text(code: float, texts: Sequence[str]) -> str:
    return texts[int(code)] if 0 <= code < len(texts) else triggers.code_label(code)


def _edges(pulses: Pulses, labels: list[str], starts: bool, coded: bool) -> pd.DataFrame:
    """An event lasts until the opposite edge. A code that is cut off lasts as far as it is seen."""
    if starts:
        onsets, seen = pulses.starts, pulses.start_seen
        ends = np.where(pulses.stop_seen | coded, pulses.stops, np.nan)
    else:
        onsets, seen = pulses.stops, pulses.stop_seen
        ends = pulses.stops if coded else pulses.next_starts
    return pd.DataFrame({"onset": onsets, "duration": ends - onsets, "label": labels})[seen]


def _report(
    name: str,
    rule: Rule,
    titles: Sequence[str],
    found: Sequence[Pulses],
    counts: Sequence[int],
    signs: Mapping[float, str],
) -> None:
    def report(numbers: Sequence[int], message: str) -> None:
        if any(numbers):
            places = listing((title for title, n in zip(titles, numbers, strict=True) if n), 4)
            warn(f'{places}: "{name}" {message.format(f"{sum(numbers):,}")}')

    report(
        [count == 0 for count in counts],
        "gives no event. If it should, look at it, and give threshold= or min_duration=.",
    )
    report(
        [pulses.brief * (rule.min_duration is None) for pulses in found],
        "has pulses far shorter than its others ({}), which are left out as noise. Give "
        "min_duration= in seconds to say which count.",
    )
    report(
        [pulses.weak * (rule.threshold is None) for pulses in found],
        "has pulses or contacts far weaker than its others ({}), which are left out. Give "
        "threshold= to say which count.",
    )
    report(
        [pulses.hidden for pulses in found],
        "has events that start within missing samples ({}), which are left out. Check the gaps.",
    )
    if len(signs) > 1 and rule.edge in ("start", "end"):
        warn(
            f'"{name}" seems to pulse upwards in {signs[1.0]} and downwards in {signs[-1.0]}. If '
            'it was wired alike, give edge="rising" or edge="falling".'
        )
