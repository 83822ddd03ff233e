"""A MAT-file whose signals are arrays, described by the fields around them."""

import re
from typing import Any

from emgxr.errors import EmgError, listing
from emgxr.formats.binary import faults
from emgxr.formats.binary.matlab.candidates import (
    UNITS,
    Block,
    Member,
    find_blocks,
    is_alone,
    shown,
)
from emgxr.formats.binary.matlab.choice import NINAPRO, choose, is_settled
from emgxr.formats.binary.matlab.series import Reading, Series, Source
from emgxr.formats.binary.matlab.timing import Clocks, Timing
from emgxr.formats.binary.matlab.variables import KIND, Numbers, Opaque, Path, texts, walk
from emgxr.formats.channel_names import says_emg, says_muscle
from emgxr.formats.files import File
from emgxr.formats.recording import MOST_COLUMNS
from emgxr.formats.text.column_titles import name_and_unit
from emgxr.formats.units import is_voltage

_WITH_UNIT = re.compile(r"(.+?)\s*\[\s*([^\[\]\d][^\[\]]*?)\s*\]")


def understand(file: File, root: dict[str, Any], rate: float | None) -> Reading:
    blocks, cubes = find_blocks(root)
    chosen = choose(blocks) if blocks else []
    objects = [(path, node) for path, node, _ in walk(root) if isinstance(node, Opaque)]
    _check_usable(file, chosen, cubes, objects)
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
        raise faults.empty(file, KIND, "signals")
    return Reading(
        listing((shown(block.path) for block in chosen), 3),
        series,
        timings[0].start,
        max(timing.error for timing in timings),
        _once(timings, "notes") + _unread(cubes, objects),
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


def _check_usable(
    file: File,
    chosen: list[Block],
    cubes: list[tuple[Path, Numbers]],
    objects: list[tuple[Path, Opaque]],
) -> None:
    """Refuse a file whose recording is probably in a part that cannot be read."""
    if any(says_emg(text) for block in chosen for text in (block.leaf, *block.labels)):
        return
    held = sum(member.length for block in chosen for member in block.members)
    for path, cube in cubes:
        if says_emg(str(path[-1])) or (cube.size > held and not any(b.labels for b in chosen)):
            cause = f"{shown(path)} is {_size(cube.shape)}, and a recording has two axes"
            raise _use_from_array(file, cause)
    for path, found in objects:
        if found.kind in ("table", "timetable", "timeseries") and (
            not chosen or says_emg(shown(path))
        ):
            raise EmgError(
                f"{file.name}: {shown(path)} is a {found.kind}, which only MATLAB can decode. Save "
                "its numbers as a matrix (table2array), or write it as CSV (writetable)."
            )
    if not chosen:
        raise faults.empty(file, KIND, "signals")


def _unread(
    cubes: list[tuple[Path, Numbers]], objects: list[tuple[Path, Opaque]]
) -> tuple[str, ...]:
    items = [f"{shown(path)} ({_size(cube.shape)})" for path, cube in cubes]
    items += [f"{shown(path)} ({found.kind})" for path, found in objects]
    return (f"Not readable as channels: {listing(items)}.",) if items else ()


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
    # Spike2 can export counts, beside the unit that they would have if scaled.
    if block.leaf == "values" and block.members[0].array.head(1).dtype.kind in "iu":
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
        source = Source(member.array.key, member.time, member.across)
        label = label or _member_name(block, counted, name)
        series.append(Series(label, source, member.number, timing.runs, timing.rate, unit))
        # Other arrays of cells may be trials by muscles.
        series[-1].place = member.place if block.leaf == "SIG" else None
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
