"""Running a chain of steps on one piece of a recording, inside a task.

A step is asked for a range of samples, and asks its inputs for that range and its margin. So each
step works on no more than the later ones need, and nothing between them leaves the task.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from emgxr.chunks.blocks import Block, Margin, Rows, padded, without_padding
from emgxr.errors import warn
from emgxr.kernels.gaps import reach

Kernel = Callable[..., Any]
# A step takes an earlier one's array whole if that is at most this much wider than it needs.
_WIDER_THAN_NEEDED = 1.03
_FURTHER = 4096  # The least by which a search for present samples goes on.


class Input(NamedTuple):
    """One output of an earlier step, or an array that is no step's: a source."""

    name: str
    output: int | None = None


@dataclass(frozen=True, slots=True)
class Step:
    """A kernel in a chain. The last link only takes its inputs, and has none."""

    name: str
    inputs: tuple[Input, ...]
    margin: Margin
    kernel: Kernel | None = None
    dtypes: tuple[Any, ...] = ()


class Excerpt(NamedTuple):
    """Some samples of the sources, usually one chunk. ``read()`` gives each one's by name."""

    start: int
    stop: int
    names: frozenset[str]
    read: Callable[[], Mapping[str, Any]]


class Sources:
    """Reads excerpts when they are first asked for, and lets go of those that were passed."""

    def __init__(self, excerpts: Iterable[Excerpt]) -> None:
        self._excerpts = sorted(excerpts, key=lambda excerpt: excerpt.start)
        self._held: dict[int, Mapping[str, Any]] = {}

    def extent(self, name: str) -> tuple[int, int]:
        own = [excerpt for excerpt in self._excerpts if name in excerpt.names]
        return own[0].start, own[-1].stop

    def overlapping(self, name: str, start: int, stop: int) -> list[tuple[int, Any]]:
        """Where each excerpt that holds some of these samples starts, and its values."""
        found = []
        for k, excerpt in enumerate(self._excerpts):
            if excerpt.start < stop and excerpt.stop > start and name in excerpt.names:
                if k not in self._held:
                    self._held[k] = {n: _as_rows(x) for n, x in excerpt.read().items()}
                found.append((excerpt.start, self._held[k][name]))
        return found

    def take(self, name: str, rows: slice, start: int, stop: int) -> np.ndarray:
        near = self.overlapping(name, start, stop)
        parts = [x[rows, max(start - at, 0) : stop - at] for at, x in near]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def release(self, before: int) -> None:
        self._held = {k: x for k, x in self._held.items() if self._excerpts[k].stop > before}


def _as_rows(chunk: Any) -> Any:
    return chunk if isinstance(chunk, str) else np.reshape(chunk, (-1, chunk.shape[-1]))


class _Result(NamedTuple):
    """A step's outputs, which begin at `offset`. They are right from `start` to `stop`."""

    offset: int
    start: int
    stop: int
    arrays: Sequence[np.ndarray]

    def cut(self, output: int, start: int, stop: int) -> np.ndarray:
        return self.arrays[output][:, start - self.offset : stop - self.offset]


class Chain:
    """Steps at work on one batch of rows. Each runs once, unless gaps call for wider margins.

    A step must come after those that it takes from.
    """

    def __init__(
        self, steps: Mapping[str, Step], rows: Mapping[str, Rows], sources: Sources, batch: slice
    ) -> None:
        self.steps, self.sources, self.batch = steps, sources, batch
        self.rows = {name: own.within(batch) for name, own in rows.items()}
        self._expected: dict[str, tuple[int, int]] = {}
        self._results: dict[str, _Result] = {}
        self._extents: dict[str, tuple[int, int]] = {}

    def expect(self, ends: Iterable[str], start: int, stop: int) -> int:
        """Note what each step will be asked for. Returns the first sample that this will read."""
        self._expected = dict.fromkeys(ends, (start, stop))
        for name, step in reversed(list(self.steps.items())):
            (start, stop), margin = self._expected[name], step.margin
            start = max(start - margin.likely(margin.before), 0)
            stop = min(stop + margin.likely(margin.after), self.rows[name].longest)
            for given in step.inputs:
                first, last = self._expected.get(given.name, (start, stop))
                self._expected[given.name] = min(first, start), max(last, stop)
        return min(first for first, _ in self._expected.values())

    def take(self, given: Input, start: int, stop: int) -> np.ndarray:
        """Rows × time. It may be a view of what others will be given too."""
        if given.output is None:
            return self.sources.take(given.name, self.batch, start, stop)
        return self._result(given.name, start, stop).cut(given.output, start, stop)

    def arguments(self, name: str, start: int, stop: int) -> tuple[Block, list[np.ndarray]]:
        """What a step's kernel is called with, to work on these samples."""
        step, rows = self.steps[name], self.rows[name]
        first, last = (
            start - self._margin(step, start, True),
            stop + self._margin(step, stop, False),
        )
        if step.kernel and (whole := self._uncut(step, first, last)):
            first, arrays = whole
        else:
            arrays = [self._with_next(given, rows, first, last) for given in step.inputs]
        return Block(rows, first, start, stop), [without_padding(x, rows, first) for x in arrays]

    def _with_next(self, given: Input, rows: Rows, start: int, stop: int) -> np.ndarray:
        """At a recording's end one sample more, which shows whether padding really follows."""
        ends = stop == rows.longest and given.output is None
        return self.take(given, start, stop + ends)

    def _uncut(self, step: Step, start: int, stop: int) -> tuple[int, list[np.ndarray]] | None:
        """The inputs as earlier steps left them, where that costs less than copying a part."""
        found = []
        for name, output in step.inputs:
            if output is None:
                return None
            result = self._result(name, start, stop)
            found.append((result.offset, result.arrays[output]))
        (offset, width), *others = {(offset, x.shape[1]) for offset, x in found}
        fits = not others and width <= _WIDER_THAN_NEEDED * (stop - start)
        return (offset, [x for _, x in found]) if fits else None

    def _result(self, name: str, start: int, stop: int) -> _Result:
        if name not in self._results:
            first, last = self._expected[name]
            self._results[name] = self._run(name, min(first, start), max(last, stop))
        held = self._results[name]
        if start < held.start or stop > held.stop:
            edges = [(start, held.start), None, (held.stop, stop)]
            parts = [self._run(name, *e) if e else held for e in edges if not e or e[0] < e[1]]
            arrays = [
                np.concatenate([part.cut(k, part.start, part.stop) for part in parts], axis=1)
                for k in range(len(held.arrays))
            ]
            self._results[name] = _Result(parts[0].start, parts[0].start, parts[-1].stop, arrays)
        return self._results[name]

    def _run(self, name: str, start: int, stop: int) -> _Result:
        kernel, longest = self.steps[name].kernel, self.rows[name].longest
        assert kernel
        if start >= longest:  # A later step was given a longer duration than this one.
            return self._padding(name, start, stop)
        block, arrays = self.arguments(name, start, min(stop, longest))
        found = kernel(block, *arrays)
        outputs = [
            padded(x, max(x.shape[1], stop - block.offset))
            for x in (found if isinstance(found, tuple) else [found])
        ]
        return _Result(block.offset, start, stop, outputs)

    def _padding(self, name: str, start: int, stop: int) -> _Result:
        count = self.rows[name].lengths.size
        outputs = [padded(np.empty((count, 0), t), stop - start) for t in self.steps[name].dtypes]
        return _Result(start, start, stop, outputs)

    def _margin(self, step: Step, edge: int, backwards: bool) -> int:
        """The samples that a step takes beyond an edge. Short gaps make them more."""
        margin, rows = step.margin, self.rows[step.name]
        needed = margin.before if backwards else margin.after
        room = edge if backwards else rows.longest - edge

        def beside(width: int) -> np.ndarray:
            start = edge - width if backwards else edge
            return without_padding(self.take(step.inputs[0], start, start + width), rows, start)

        if margin.gap == 1 or room <= needed:
            return min(needed, room)
        if needed == 0 or np.isfinite(beside(needed)).all():
            return needed
        first, last = self._extent_of_inputs(step)
        most = min(room, edge - first if backwards else last - edge)
        width, needed = min(margin.likely(needed), most), needed + margin.spare
        while (taken := reach(x := beside(width), backwards, needed, margin.gap)) > width < most:
            width = min(width + max(width, _FURTHER), most)
        if taken > width < room:
            lacking = [reach(row[None], backwards, needed, margin.gap) > width for row in x]
            warn(
                f"{rows.names(np.flatnonzero(lacking))}: short gaps leave fewer than {needed} "
                f"samples beside the seam between chunks at sample {edge}, so values near it may "
                "depend on the chunks. Use longer ones, such as ds.chunk(time=-1)."
            )
        return min(taken, width)

    def _extent_of_inputs(self, step: Step) -> tuple[int, int]:
        """The samples that all of a step's inputs can give, from the excerpts at hand."""
        firsts, lasts = zip(*map(self._extent, step.inputs), strict=True)
        return max(firsts), min(lasts)

    def _extent(self, given: Input) -> tuple[int, int]:
        if given.output is None:
            return self.sources.extent(given.name)
        if given.name not in self._extents:
            step, longest = self.steps[given.name], self.rows[given.name].longest
            (first, last), margin = self._extent_of_inputs(step), step.margin
            self._extents[given.name] = (
                first and first + margin.allowance(margin.before),
                last - margin.allowance(margin.after) if last < longest else 2**62,
            )
        return self._extents[given.name]
