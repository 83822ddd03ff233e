"""The arrays of a file that could be signals, and what the fields around them say."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from emgxr.formats.binary.arrays.series import Source
from emgxr.formats.binary.arrays.tree import Numbers, Path, Table, children, shown, texts, walk
from emgxr.formats.recording import MOST_COLUMNS

_SAMPLING = ("samp", "sampl", "sample", "sampling", "acq", "acquisition", "analog")
RATES = {"fs", "fsamp", "fsample", "fsampling", "sf", "sfreq", "sr", "srate"}
RATES |= {a + b for a in _SAMPLING for b in ("rate", "rates", "freq", "frequency")}
# These could be the frequency of something else, such as a stimulus.
VAGUE_RATES = {"freq", "frequency", "rate", "hz"}
UNITS = {"unit", "units"}
_CHANNEL = ("", "ch", "chan", "channel", "channels", "col", "column", "muscle", "signal")
_LABELS = {
    a + b for a in _CHANNEL for b in ("label", "labels", "name", "names", "header", "headers")
}
_LABELS |= {"channel", "channels", "chanlocs", "columns", "description", "muscle", "muscles"}
_LABELS |= {"title", "titles"}
_TIME = re.compile(
    r"(.*_)?(t|times?|time_?(stamps?|vec|vector|axis|base)|tvec)(_.*)?|time[a-z]{1,4}|[a-z]*emgtime"
)
# Below this, an array is a signal only if it is about as long as the file's longest.
SHORT = 256
_SHORTEST = 8


class Member(NamedTuple):
    """One channel's worth of an array."""

    array: Numbers
    time: int
    across: int
    number: int  # Along `across`.
    suffix: str
    place: tuple[int, int] | None = None  # In a grid of cells.

    @property
    def length(self) -> int:
        return self.array.shape[self.time]

    @property
    def source(self) -> Source:
        return Source.of(self.array, self.time, self.across)

    def values(self, count: int | None = None) -> np.ndarray:
        """All of them, or the first `count`."""
        span = slice(0, min(count or self.length, self.length))
        where = self.source.where(slice(self.number, self.number + 1), span)
        return self.array.cut(where).ravel().astype(float)

    @property
    def begins_rising(self) -> bool:
        values = self.values(SHORT)
        return bool(np.diff(values).min(initial=0) >= 0 and values[-1] > values[0])


@dataclass(eq=False)
class Block:
    """A vector, a matrix, a table, a cell array of vectors, or the first trial of a cube."""

    path: Path
    above: tuple[dict, ...]
    members: list[Member] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    table: Table | None = None
    unsure: bool = False  # Time may run either way, and the members hold both readings.

    @property
    def leaf(self) -> str:
        return next(step for step in reversed(self.path) if isinstance(step, str))

    @property
    def length(self) -> int:
        return max(member.length for member in self.members)

    @property
    def is_vector(self) -> bool:
        return len(self.members) == 1

    def fields(self, keys: Collection[str]) -> Iterator[tuple[Any, int, bool]]:
        """Fields with these names, the most apt first: the value, how far up, and if it names us.

        For a block called emg, "fs" and "fs_emg" both count, but "fs_force" does not.
        """
        for name, value in self.members[0].array.attrs.items() if self.members else ():
            if _plain(name) in keys or _plain(name).removesuffix("hz") in keys:
                yield value, -1, True
        own = {_plain(self.leaf)} | ({"emg"} if "emg" in shown(self.path).lower() else set())
        marked = {form for key in keys for name in own for form in (key + name, name + key)}
        for level, struct in enumerate(self.above):
            for names in (marked, keys):
                for name, value in _with_settings(struct):
                    if _plain(name) in names or _plain(name).removesuffix("hz") in names:
                        yield value, level, names is marked


def _with_settings(struct: dict) -> Iterator[tuple[str, Any]]:
    yield from struct.items()
    for name, value in struct.items():
        if isinstance(value, dict) and _plain(name) in (
            "hdr",
            "header",
            "info",
            "meta",
            "metadata",
            "params",
            "settings",
        ):
            yield from value.items()


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _is_time(name: str, node: Any) -> bool:
    """A name that only contains the word, such as emg_t, needs rising values too."""
    if name.lower() in ("t", "time", "times", "timestamp", "timestamps"):
        return not isinstance(node, dict | Table)
    if not isinstance(node, Numbers) or not _TIME.fullmatch(name.lower()):
        return False
    return Member(node, *_axes(node), 0, "").begins_rising


def clocks(block: Block) -> Iterator[tuple[str, Numbers]]:
    """Arrays beside a block that are named as time."""
    for struct in block.above:
        named = [(n, v) for n, v in struct.items() if isinstance(v, Numbers) and _is_time(n, v)]
        yield from sorted(named, key=lambda pair: block.leaf.lower() not in pair[0].lower())


def find_blocks(
    root: dict[str, Any], tables: Mapping[Path, Table], *, matlab: bool
) -> tuple[list[Block], list[Block]]:
    """The blocks of a file, and the arrays that have too many axes to be one.

    `tables` stand in for the objects at their paths.
    """
    blocks, cubes = [], []
    grids: set[Path] = set()
    for path, node, above in walk(root):
        node = tables.get(path, node)
        block = Block(path, above)
        if not path or path[:-1] in grids or _is_setting(block.leaf, node):
            continue
        if isinstance(node, np.ndarray) and (members := _cell_members(node)):
            grids.add(path)
            block.members = members
        elif isinstance(node, Table):
            columns = enumerate(node.columns.values(), 1)
            block.members = [Member(array, 0, 1, number, str(k)) for k, (array, number) in columns]
            block.labels, block.table = list(node.columns), node
        elif isinstance(node, Numbers) and _is_cube(node.shape, matlab=matlab):
            cubes.append(Block(path, above, [Member(node, *_axes(node), 0, "")]))
        elif isinstance(node, Numbers) and max(node.shape) >= _SHORTEST:
            _orient(block, node)
        if block.members:
            blocks.append(block)
    longest = max((block.length for block in blocks), default=0)
    blocks = [block for block in blocks if block.length >= min(longest / 2, SHORT)]
    for block in blocks:
        block.labels = block.labels or find_labels(block, blocks)
    return blocks, cubes


def _is_cube(shape: tuple[int, ...], *, matlab: bool) -> bool:
    """Trials of one channel have three axes too. Simulink logs channels × 1 × time, though."""
    long = sum(size > 1 for size in shape)
    if long != 2 or len(shape) != 3:
        return long > 2
    return shape[0] > shape[2] > 1 if matlab else 1 < shape[0] < max(shape)


def _is_setting(name: str, node: Any) -> bool:
    return _is_time(name, node) or _plain(name) in RATES | VAGUE_RATES


def _axes(array: Numbers) -> tuple[int, int]:
    """The longest axis and the next."""
    order = sorted(range(len(array.shape)), key=lambda axis: -array.shape[axis])
    return order[0], order[1]


def _cell_members(node: np.ndarray) -> list[Member]:
    """A cell array whose cells are vectors or empty, such as a grid's. It is taken row by row."""
    filled = [(int(k), cell) for k, cell in children(node) if cell is not None]
    if not all(isinstance(c, Numbers) and c.is_vector and c.size >= _SHORTEST for _, c in filled):
        return []
    rows = node.shape[0]
    if not 1 < rows < node.size:
        return [Member(cell, *_axes(cell), 0, f"{k + 1}") for k, cell in filled]
    placed = sorted((((k % rows, k // rows), cell) for k, cell in filled), key=lambda pair: pair[0])
    return [Member(cell, *_axes(cell), 0, f"r{r + 1}c{c + 1}", (r, c)) for (r, c), cell in placed]


def members_of(array: Numbers, time: int, across: int, word: str = "") -> list[Member]:
    count = array.shape[across]
    return [Member(array, time, across, k, f"{word}{k + 1}") for k in range(count)]


def _orient(block: Block, array: Numbers) -> None:
    """Labels or a time vector tell which way time runs. Failing that, a much longer side does."""
    long, short = _axes(array)
    if array.shape[short] > MOST_COLUMNS:
        return
    block.members = [Member(array, long, short, 0, "")]
    counts = {len(names) for names, _, _ in label_lists(block)}
    spans = {clock.size for _, clock in clocks(block) if clock.is_vector}
    ways = [(long, short), (short, long)][
        : 1 + (array.shape[short] > 1 and array.shape[long] <= MOST_COLUMNS)
    ]
    told = [(t, a) for t, a in ways if array.shape[t] in spans]
    told = told or [(t, a) for t, a in ways if array.shape[a] in counts]
    if len(told) == 1 or len(ways) == 1 or array.shape[long] >= 2 * array.shape[short]:
        block.members = members_of(array, *(told or ways)[0])
        return
    block.unsure, block.members = True, []
    for time, across in sorted(ways):
        block.members += members_of(array, time, across, "column" if time < across else "row")


def label_lists(block: Block) -> Iterator[tuple[list[str], int, bool]]:
    for value, level, marked in block.fields(_LABELS):
        # EEGLAB keeps a struct for each channel.
        structs = [item for _, item in children(value) if isinstance(item, dict)]
        if names := texts(value) or [
            s["labels"] for s in structs if isinstance(s.get("labels"), str)
        ]:
            yield names, level, marked


def find_labels(block: Block, blocks: list[Block]) -> list[str]:
    """A single name is a vector's own only if no other signal lies in its struct."""
    for names, level, marked in label_lists(block):
        if len(names) != len(block.members) or block.unsure:
            continue
        if marked or not block.is_vector or (level == 0 and is_alone(block, blocks)):
            return names
    return []


def is_alone(block: Block, blocks: list[Block]) -> bool:
    """Whether no other block of about its length lies in the same struct."""
    others = (b for b in blocks if b is not block and b.above[0] is block.above[0])
    return all(other.length < block.length / 2 for other in others)
