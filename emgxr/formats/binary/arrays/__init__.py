"""Files of arrays in no fixed layout, whose recording is found by names and shapes.

`tree` gives every such file one form. `candidates` lists the arrays that could be signals, `choice`
picks among them, `timing` finds their rates, `trials` reads a third axis, and `series` the samples.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any

from emgxr.errors import EmgError, listing
from emgxr.formats.binary import faults
from emgxr.formats.binary.arrays.candidates import (
    SHORT,
    UNITS,
    Block,
    Member,
    find_blocks,
    find_labels,
    is_alone,
    members_of,
)
from emgxr.formats.binary.arrays.choice import NINAPRO, choose, is_settled
from emgxr.formats.binary.arrays.series import Reading, Series
from emgxr.formats.binary.arrays.timing import Clocks, Timing
from emgxr.formats.binary.arrays.tree import Opaque, Path, Table, scalar, shown, texts, walk
from emgxr.formats.binary.arrays.trials import find_axes
from emgxr.formats.channel_names import says_emg, says_muscle
from emgxr.formats.files import File
from emgxr.formats.recording import MOST_COLUMNS
from emgxr.formats.text.column_titles import name_and_unit
from emgxr.formats.units import is_voltage

_WITH_UNIT = re.compile(r"(.+?)\s*\[\s*([^\[\]\d][^\[\]]*?)\s*\]")
_AS_MATRIX = "Save its numbers as a matrix, or write it as CSV"
_WAYS_OUT = {
    "table": f"that has no column of numbers. {_AS_MATRIX} (writetable)",
    "timetable": f"that has no column of numbers. {_AS_MATRIX} (writetimetable)",
    "timeseries": f"that only MATLAB can decode. {_AS_MATRIX}",
    "pandas table": 'in a form that emgxr does not read. Save it with format="fixed" or to_parquet',
    "pickled object": "that could run any code if it were loaded. If you trust the file, load it "
    "yourself and give the samples to from_array, or save plain arrays with numpy.savez",
}
# The names of a scale and an offset, in NWB and in netCDF.
_CALIBRATIONS = {"conversion": "offset", "scale_factor": "add_offset"}


def understand(
    file: File,
    kind: str,
    root: dict[str, Any],
    rate: float | None,
    *,
    decode: Callable[[Path], Table | None] | None = None,
) -> list[Reading]:
    """One reading, or one for each trial. A MAT-file comes with a way to `decode` its tables."""
    matlab = decode is not None
    blocks, cubes = find_blocks(root, {}, matlab=matlab)
    chosen = choose(blocks) if blocks else []
    objects = {path: node for path, node, _ in walk(root) if isinstance(node, Opaque)}
    if not _say_emg(chosen):
        if tables := _tables(objects, chosen, decode):
            blocks, cubes = find_blocks(root, tables, matlab=matlab)
            chosen = choose([block for block in blocks if block.table] or blocks) if blocks else []
            objects = {path: node for path, node in objects.items() if path not in tables}
        if likely := _likely_cubes(cubes, chosen):
            return _trials(file, kind, root, likely, cubes, rate, matlab=matlab)
        _check_objects(file, objects, chosen)
    if not chosen:
        raise faults.empty(file, kind, "signals")
    found = _reading(file, kind, root, blocks, chosen, rate)
    return [found._replace(notes=found.notes + _unread(cubes, objects))]


def _say_emg(blocks: Iterable[Block]) -> bool:
    return any(says_emg(text) for block in blocks for text in (block.leaf, *block.labels))


def _tables(
    objects: dict[Path, Opaque], chosen: list[Block], decode: Callable[[Path], Table | None] | None
) -> dict[Path, Table]:
    """Beside a long array, a table is the recording only if its names say so."""
    paths = [path for path, node in objects.items() if node.kind in ("table", "timetable")]
    longest = max((block.length for block in chosen), default=0)
    tables = {}
    for path in paths:
        try:
            table = decode(path) if decode else None
        except EmgError:
            if longest < SHORT or says_emg(shown(path)):
                raise
            continue
        if table and (longest < SHORT or _outweighs(table, shown(path), longest)):
            tables[path] = table
    return tables


def _outweighs(table: Table, title: str, length: int) -> bool:
    named = any(says_emg(name) or says_muscle(name) for name in (title, *table.columns))
    return named and 2 * table.length >= length


def _likely_cubes(cubes: list[Block], chosen: list[Block]) -> list[Block]:
    """The arrays with three or more axes that are likelier than `chosen` to be the recording."""
    if named := [cube for cube in cubes if says_emg(cube.leaf)]:
        return named
    held = sum(member.length for block in chosen for member in block.members)
    unnamed = not any(block.labels for block in chosen)
    return [cube for cube in cubes if unnamed and cube.members[0].array.size > held]


def _trials(
    file: File,
    kind: str,
    root: dict[str, Any],
    likely: list[Block],
    cubes: list[Block],
    rate: float | None,
    *,
    matlab: bool,
) -> list[Reading]:
    first = max(likely, key=lambda cube: cube.members[0].array.size)
    shape = first.members[0].array.shape
    what = f"{shown(first.path)} is {_size(shape)}"
    if not (axes := find_axes(first, first.members[0].array, matlab=matlab)):
        cause = "nothing says which way time runs" if len(shape) == 3 else "has too many axes"
        raise _use_from_array(file, f"{what}, and {cause}")
    if shape[axes.trials] > MOST_COLUMNS or shape[axes.across] > MOST_COLUMNS:
        raise _use_from_array(file, f"{what}, which is too many trials or channels for one file")
    blocks = []
    for cube in cubes:
        array = cube.members[0].array
        if len(array.shape) == 3 and array.shape[axes.trials] == shape[axes.trials]:
            blocks.append(Block(cube.path, cube.above, members_of(array, axes.time, axes.across)))
    for block in blocks:
        block.labels = find_labels(block, blocks)
    paths = {cube.path for cube in likely}
    chosen = choose([block for block in blocks if block.path in paths])
    found = _reading(file, kind, root, blocks, chosen, rate)
    taken = f"{what}, and is read as {axes.order}."
    if axes.told:
        found = found._replace(notes=(*found.notes, taken))
    else:
        taken += " If that is wrong, load the array yourself and give it to from_array."
        found = found._replace(warnings=(*found.warnings, taken))
    return [found._replace(trial=k) for k in range(shape[axes.trials])]


def _reading(
    file: File,
    kind: str,
    root: dict[str, Any],
    blocks: list[Block],
    chosen: list[Block],
    rate: float | None,
) -> Reading:
    settled = is_settled(chosen, blocks)
    lengths = {block.length for block in chosen}
    # Ninapro's files are large, and known to have no column of time.
    plain = not NINAPRO.intersection(root)
    clocks, series, timings = Clocks(file, rate), [], []
    for block in sorted(blocks, key=lambda block: block not in chosen):
        leading = block in chosen
        shares = block.length in lengths or (block.above[1:] and is_alone(block, blocks))
        try:
            found = clocks.of(block, leading=leading and plain, shares=bool(shares))
        except EmgError:
            if leading:
                raise
            continue
        name = _name(block, blocks, sole=settled and chosen == [block])
        series += _series(block, found, name, _units(block, blocks, leading), leading)
        timings += [timing for timing in found if timing and leading]
    if len(series) > MOST_COLUMNS:
        raise _use_from_array(file, f"its arrays have {len(series):,} channels in all")
    if not timings:
        raise faults.empty(file, kind, "signals")
    return Reading(
        listing((shown(block.path) for block in chosen), 3),
        series,
        timings[0].start,
        max(timing.error for timing in timings),
        _once(timings, "notes"),
        _once(timings, "warnings"),
        ambiguous=None if settled else _question(chosen, series),
    )


def _once(timings: list[Timing], field: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for timing in timings for text in getattr(timing, field)))


def _size(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def _use_from_array(file: File, cause: str) -> EmgError:
    return EmgError(
        f"{file.name}: {cause}. Save each recording as a matrix in a file of its own, or load the "
        "array yourself and give it to from_array."
    )


def _check_objects(file: File, objects: dict[Path, Opaque], chosen: list[Block]) -> None:
    """Refuse a file whose recording is probably in a part that cannot be read."""
    for path, found in objects.items():
        if found.kind in _WAYS_OUT and (not chosen or says_emg(shown(path))):
            raise EmgError(f"{file.name}: {shown(path)} is a {found.kind} {_WAYS_OUT[found.kind]}.")


def _unread(cubes: list[Block], objects: dict[Path, Opaque]) -> tuple[str, ...]:
    items = [f"{shown(cube.path)} ({_size(cube.members[0].array.shape)})" for cube in cubes]
    items += [f"{shown(path)} ({found.kind})" for path, found in objects.items()]
    return (f"Not read as channels: {listing(items)}.",) if items else ()


def _name(block: Block, blocks: list[Block], *, sole: bool) -> str:
    """Names leave out what may differ between a study's files, such as an outer struct's name."""
    if sole and not (block.is_vector and (says_emg(block.leaf) or says_muscle(block.leaf))):
        return ""
    unique = sum(other.leaf == block.leaf for other in blocks) == 1
    if unique and (len(block.path) == 1 or block.leaf.lower() not in ("data", "signal", "values")):
        return block.leaf
    shared = all(other.path[0] == block.path[0] for other in blocks)
    return shown(
        block.path[1:]
        if shared and block.path[1:] and isinstance(block.path[1], str)
        else block.path
    )


def _member_name(block: Block, member: Member, name: str) -> str:
    if not name:
        return member.suffix
    return name if block.is_vector else f"{name}_{member.suffix}"


def _units(block: Block, blocks: list[Block], leading: bool) -> list[str | None]:
    count = len(block.members)
    if block.table:
        return [block.table.units.get(name) for name in block.labels]
    # Counts may be stored beside the unit that they would have if scaled.
    array = block.members[0].array
    unscaled = block.leaf == "values" or {"gain", "scale"} & {key.lower() for key in array.attrs}
    if unscaled and array.dtype.kind in "iu":
        return [None] * count
    for value, level, marked in block.fields(UNITS):
        units: list[Any] = texts(value)
        if len(units) in (1, count) and (
            marked or (level == 0 and (leading or is_alone(block, blocks)))
        ):
            return units * (count // len(units))
    return [None] * count


def _series(
    block: Block, timings: list[Timing | None], name: str, units: list[str | None], leading: bool
) -> list[Series]:
    series: list[Series] = []
    for k, (member, timing, unit) in enumerate(zip(block.members, timings, units, strict=True)):
        if timing is None:
            continue
        # Unnamed channels are counted without the column of time.
        counted = member._replace(suffix=f"{len(series) + 1}") if None in timings else member
        label = block.labels[k] if block.labels else ""
        written = _WITH_UNIT.fullmatch(label)
        label, own = written.groups() if written else name_and_unit(label)
        unit = own or unit
        label = label or _member_name(block, counted, name)
        item = Series(label, member.source, member.number, timing.runs, timing.rate, unit)
        series.append(item)
        # Other arrays of cells may be trials by muscles.
        if block.leaf == "SIG":
            item.more["place"] = member.place
        if block.table and (codes := block.table.labels.get(block.labels[k])):
            item.emg, item.more = False, {"codes": True, "labels": codes}
        for scale, offset in _CALIBRATIONS.items():
            if gain := scalar(member.array.attrs.get(scale)):
                item.zero, item.gain = -(scalar(member.array.attrs.get(offset)) or 0) / gain, gain
    # OT Bioelettronica puts force and decompositions beside the EMG, under the muscle's name.
    in_volts = any(is_voltage(item.unit) for item in series)
    for item in series:
        if not leading or (in_volts and item.unit and not is_voltage(item.unit)):
            item.emg = False
    return series


def _question(chosen: list[Block], series: list[Series]) -> str:
    names = [f'"{item.name}"' for item in series[: len(chosen[0].members)]]
    if len(chosen) == 1:
        rows = sum(member.suffix.startswith("row") for member in chosen[0].members)
        return (
            f"{shown(chosen[0].path)} is {_size(chosen[0].members[0].array.shape)}, and nothing "
            f"says which way time runs. Name its columns or its rows as channels: "
            f"channels=[{names[0]}, {names[1]}, ...] or channels=[{names[-rows]}, "
            f"{names[1 - rows]}, ...]."
        )
    sizes = listing(f"{shown(b.path)} ({len(b.members)} × {b.length} samples)" for b in chosen)
    example = ", ".join(names if len(names) <= 8 else [*names[:2], "..."])
    return (
        f"several arrays could be the recording: {sizes}. Name the channels that you mean, such "
        f"as channels=[{example}]."
    )
