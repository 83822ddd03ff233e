"""Opening a text file: from its first bytes to a Recording."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from emgxr.errors import EmgError, listing
from emgxr.formats.channel_names import says_muscle
from emgxr.formats.files import File
from emgxr.formats.recording import NO_HINTS, Hints, NotARecordingError, Recording
from emgxr.formats.text import labchart, megawin, vendors
from emgxr.formats.text.body import Body, read_body
from emgxr.formats.text.cells import DOTTED_DATE, Kind, kind_of
from emgxr.formats.text.column_roles import assign_roles, check_is_recording, is_remark
from emgxr.formats.text.column_titles import name_and_unit, role_of
from emgxr.formats.text.columns import Sheet, assemble, find_origins, own_clocks
from emgxr.formats.text.decoding import Source, open_source
from emgxr.formats.text.dialect import Sniff, check_width, sniff, sniff_plain
from emgxr.formats.text.header import Column, Header, read_header
from emgxr.formats.text.line_index import find_lines
from emgxr.formats.text.parse import Shape, ragged_row
from emgxr.formats.text.row_ranges import Table
from emgxr.timeaxis import simplest_within

_PLAIN_SUFFIXES = (".csv", ".tsv", ".txt", ".sto", ".mot", ".emt", ".anc", ".asc", ".lvm")
SUFFIXES = (*_PLAIN_SUFFIXES, *(f"{suffix}.gz" for suffix in _PLAIN_SUFFIXES))
_FIRST_BYTES = 2**13
_MOST_SECTIONS, _LONGEST_SECTIONS = 16, 2**23
_MOST_LABELS = 10_000
_VICON = re.compile(rf"(?:^|[\r\n]){vendors.VICON_SECTION}[\r\n]+\W*\d+\W*[\r\n]")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d++(?![.,]\d)")
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")


def open_text(file: File, rate: float | None, hints: Hints = NO_HINTS) -> Recording:
    """Open delimited text in any dialect. Only line ends and a few rows are looked at."""
    source, head = open_source(file, _FIRST_BYTES, hints.encoding)
    return open_rows(source, head, rate, hints)


def open_rows(
    source: Source, head: bytes, rate: float | None, hints: Hints, format: str = ""
) -> Recording:
    layout, header, lines_before = _understand(source, head)
    vendors.describe_export(header, source.file)
    body = read_body(source, layout, header, lines_before)
    _check_has_rows(source, layout, header, body)
    _settle_columns(header, body)
    check_is_recording(source.file.name, header.columns, body.count, body.first_rows)
    table = _table(source, layout, header, body)
    if not header.interludes:
        table = _with_requested(table, header, body, hints.aux)
    length = partial(_length, table, header, body, {})
    sheet = Sheet(source.file.name, header, table, body.count, body.probe, length, rate)
    _refine_rates(header, length)
    _doubt_encoding(source, head, header, hints.encoding)
    if not format:
        packing = ", gzip" if source.packed else ""
        format = f"{header.vendor} ({source.encoding.upper()}, {layout.dialect}{packing})"
    if not header.interludes:
        return assemble(sheet, format, find_origins(sheet))
    origins = labchart.block_origins(sheet, table, body.index.interludes)
    events = partial(labchart.read_comments, table, origins[0].clock.timing)
    return replace(assemble(sheet, format, origins), events=events)


def _understand(source: Source, head: bytes) -> tuple[Sniff, Header, int]:
    """The layout, the header, and how many lines of other sections come before them."""
    if (plain := sniff_plain(source, head)) and "Hz)" not in plain.above[0]:
        return plain, Header([Column.titled(name) for name in plain.above[0].split(",")]), 0
    name = source.file.name
    narrow = source.narrow(head[:2048]).rstrip(b"\0")
    if len(_CONTROL.findall(narrow)) > len(narrow) / 50 + 1 or (head and not narrow):
        raise _not_text(name)
    text = source.decode(source.narrow(head))
    if re.search(megawin.BEGINNING, text) and (
        place := next(find_lines(source, megawin.DATA), None)
    ):
        return _megawin_data(source, *place)
    if re.search("(?i)Sub Frame|Subject.Context", text) and _VICON.search(text):
        return _vicon_section(source)
    return _section(source, source.origin, 0)


def _not_text(name: str) -> EmgError:
    if name.lower().endswith(SUFFIXES):
        return EmgError(
            f"{name}: this is not text. If it is a workbook or a device's own file, give it the "
            "right extension. Otherwise it is damaged."
        )
    return EmgError(
        f"{name}: this is not text, and emgxr does not read a binary format by this extension. "
        "Export it as CSV, EDF or MATLAB, or load it yourself and use emgxr.from_array."
    )


def _megawin_data(source: Source, offset: int, lines_before: int) -> tuple[Sniff, Header, int]:
    """The sections above hold rows of numbers too, so the samples are sought below their title."""
    above = source.read(source.origin, min(offset, _LONGEST_SECTIONS))
    lines = [line.rstrip("\r\n") for line in source.lines(above)]
    lines = [line.encode(errors="replace").decode() for line in lines]
    layout = sniff(source, offset)
    if isinstance(layout, list):
        raise EmgError(f"{source.file.name}: its [DATA] has no rows. Export the recording again.")
    header = Header([])
    _describe(source, header, replace(layout, above=lines))
    header.warnings += layout.doubts
    if len(list(islice(find_lines(source, megawin.DATA), 2))) > 1:
        header.warnings.append("Only its first [DATA] is read. Export each phase by itself.")
    return layout, header, lines_before


def _describe(source: Source, header: Header, layout: Sniff) -> None:
    if not vendors.describe(header, layout):
        raise EmgError(
            f"{source.file.name}: the header begins like {header.vendor}, but is damaged or laid "
            "out in another way. Export the file again, or keep only a row of names above the "
            "samples."
        )


def _vicon_section(source: Source) -> tuple[Sniff, Header, int]:
    """Devices of different rates stand in sections of their own. The one with EMG is read."""
    places = list(islice(find_lines(source, vendors.VICON_DEVICES), _MOST_SECTIONS))
    if not places:
        raise NotARecordingError(
            f"{source.file.name}: this Vicon export has no Devices section, so no EMG."
        )
    sections = [_section(source, *place, vendors.VICON_SECTION) for place in places]
    layout, header, lines_before = max(sections, key=lambda found: _emg_marks(found[1]))
    if len(sections) > 1:
        header.warnings.append(
            f"Of its {len(sections)} Devices sections, only that at line {lines_before + 1} is "
            "read. To read another, export its devices by themselves."
        )
    return layout, header, lines_before


def _emg_marks(header: Header) -> tuple[int, int, int]:
    columns = [c for c in header.columns if c.role == "channel" and c.emg is not False]
    return (
        sum(bool(c.emg) for c in columns),
        sum(says_muscle(c.name) for c in columns),
        len(columns),
    )


def _section(
    source: Source, start: int, lines_before: int, ending: str = ""
) -> tuple[Sniff, Header, int]:
    name, layout = source.file.name, sniff(source, start, ending)
    if isinstance(layout, list):
        raise _no_samples(name, layout)
    header = read_header(layout)
    _describe(source, header, layout)
    check_width(source, len(header.columns))
    if len(header.columns) < layout.width and not header.extra_cells:
        problem = ragged_row(layout.width, len(header.columns), layout.dialect.separator)
        raise EmgError(f"{name}, line {lines_before + len(layout.above) + 1}: {problem}")
    header.warnings += layout.doubts
    if header.skipped_rows:
        skipped = source.lines(source.read(layout.offset, layout.offset + _FIRST_BYTES))[:1]
        offset = layout.offset + source.size(skipped)
        layout = replace(layout, above=[*layout.above, *skipped], offset=offset)
    return layout, header, lines_before


def _no_samples(name: str, lines: list[str]) -> EmgError:
    """An error for an export that failed, and a lesser one for a note or a table of words."""
    titles = [re.split(r"[,;\t]", line[:2000]) for line in lines[:1] + lines[-2:]]
    timed = any(
        len(row) > 1 and role_of(*name_and_unit(row[0].strip('" '))) == "time" for row in titles
    )
    muscles = timed and (len(lines) <= 2 or "emg" in lines[0].lower())
    tabular = not re.search(r"(?i)\.(?:txt|asc|xls\w?|ods)(?:\.gz)?$", name)
    listed = any(map(is_remark, titles[0][:1])) if titles else False
    if muscles or (tabular and len(lines) <= 1 and not listed):
        content = "has a header but no rows of numbers" if lines else "is empty"
        return EmgError(f"{name}: the file {content}. Export the recording again, or remove it.")
    return NotARecordingError(f"{name}: there are no rows of numbers, so this is not a recording.")


def _check_has_rows(source: Source, layout: Sniff, header: Header, body: Body) -> None:
    name = source.file.name
    if body.count < 1:
        raise _no_samples(name, [line for line in layout.above if line.strip()])
    known = header.vendor != "text" or header.rate
    known = known or any(role_of(c.name, c.unit) == "time" for c in header.columns)
    if known and body.count == 1 and not header.rate:
        raise EmgError(f"{name}: there is only one row of samples. Export the recording again.")
    if not known and _is_prose(layout, body):
        raise NotARecordingError(f"{name}: this is mostly words, so it is not a recording.")
    if not header.named and layout.width > max(256, 4 * body.count):
        raise EmgError(
            f"{name}: there are {layout.width} columns and only {body.count} rows, so each row "
            "seems to be a channel. Transpose the table, or use from_array."
        )


def _is_prose(layout: Sniff, body: Body) -> bool:
    """Notes have numbers in them too, but seldom in the same place on line after line."""
    numeric = [at for at, kind in enumerate(body.kinds) if kind is Kind.NUMBER]
    parted = len(numeric) > 1 and layout.dialect.separator != " " and body.count > 2
    if len(numeric) == len(body.kinds) and (body.count > 500 or parted):
        return False
    words = sum(bool(line.strip()) for line in layout.above) + body.index.count - body.count
    if body.count < min(10, words - 1):
        return True
    if layout.dialect.separator == " " and 2 * len(numeric) <= len(body.kinds) and layout.labelled:
        return True
    cells = [cell for at in numeric[:8] for cell in body.column(at)]
    words = sum(kind_of(cell) is Kind.TEXT and cell.lower() != cell.upper() for cell in cells)
    return 3 * words > len(cells) + 3


def _settle_columns(header: Header, body: Body) -> None:
    for at, (column, kind) in enumerate(zip(header.columns, body.kinds, strict=True)):
        if kind is Kind.NUMBER or column.role == "text":
            continue
        guess = column.role or role_of(column.name, column.unit)
        if kind is Kind.STAMP:
            timed = guess == "time" or len(set(body.column(at))) > 1
            column.role, column.unit = "time" if timed else "text", "s"
        elif guess == "mask" or (column.role == "channel" and kind is Kind.EMPTY):
            continue
        elif kind is Kind.EMPTY:
            column.role = "" if guess == "channel" and not is_remark(column.name) else "text"
        elif not _meant_as_numbers(column, guess, body.column(at)):
            column.role = "text"
            if 5 * sum(map(bool, map(_FRACTION.match, body.column(at)))) > len(body.cells):
                header.warnings.append(
                    f'Column "{column.name or at + 1}" mixes numbers and text, and is left out. '
                    "If it holds samples, leave nothing but a number in each cell."
                )
    assign_roles(header.columns, lambda at: body.probe(at)[1])
    times = [at for at, column in enumerate(header.columns) if column.role == "time"]
    if len(times) > 1 and not own_clocks(header.columns):
        best = max(times, key=lambda at: len(np.unique(body.probe(at)[1][:24])) > 2)
        for at in times:
            header.columns[at].role = "time" if at == best else "counter"


def _meant_as_numbers(column: Column, guess: str, cells: list[str]) -> bool:
    """Such a column is read, so that its cells are refused rather than dropped unseen."""
    if all(map(DOTTED_DATE.fullmatch, filter(None, cells))):
        return False
    digits = sum(bool(re.match(r"[-+]?[.,]?\d", cell)) for cell in cells)
    wordless = sum(bool(re.fullmatch(r"[-(]?\d[\d.,' ]*[-)]?", cell)) for cell in cells)
    expected = guess == "time" or column.role == "channel" or "emg" in column.name.lower()
    return 2 * max(digits * expected, wordless) > len(cells)


def _table(source: Source, layout: Sniff, header: Header, body: Body) -> Table:
    columns, index = header.columns, body.index
    stamps = [at for at, kind in enumerate(body.kinds) if kind is Kind.STAMP]
    stamps = [at for at in stamps if columns[at].role == "time"]
    read = max(at for at, column in enumerate(columns) if column.role != "text") + 1
    fewest = max(read, min(layout.width, len(columns), *map(len, body.first_rows)))
    shape = Shape(
        layout.dialect,
        len(columns),
        1 if header.ends_early or own_clocks(columns) else fewest,
        header.extra_cells,
        frozenset(stamps),
        frozenset(at for at, column in enumerate(columns) if column.role == "mask"),
        frozenset(_with_points(body) if layout.dialect.comma == "decimals" else ()),
        "utf-8" if source.wide else source.encoding,
    )
    midnight = None
    if stamps and (period := body.period(stamps[0])):
        midnight = (stamps[0], float(body.probe(stamps[0])[1][0]), period)
    names = tuple(column.name or str(at) for at, column in enumerate(columns, 1))
    blocks = (index.offsets, index.rows, index.lines, index.untidy)
    return Table(source, shape, names, body.others, *blocks, midnight)


def _with_requested(table: Table, header: Header, body: Body, names: tuple[str, ...]) -> Table:
    """Make channels of the columns of text, markers or counts that are asked for by name."""
    count, labels = sum(column.role == "channel" for column in header.columns), {}
    for at, (column, kind) in enumerate(zip(header.columns, body.kinds, strict=True)):
        if not column.name and column.role == "text" and kind is Kind.TEXT:
            count += 1
            column.name = str(count)
        if column.name not in names or column.role in ("time", "mask"):
            continue
        column.on_request, column.role = column.role != "channel", "channel"
        if kind is not Kind.NUMBER:
            cells = table.distinct(at, body.count, _MOST_LABELS)
            if not cells or any(kind_of(cell) not in (Kind.NUMBER, Kind.EMPTY) for cell in cells):
                labels[at] = column.labels = ("", *sorted(cells))
    return replace(table, shape=replace(table.shape, labels=labels)) if labels else table


def _with_points(body: Body) -> list[int]:
    """The columns with no comma, and a point that cannot mark thousands."""
    point = re.compile(r"[-+]?(?:0?\.\d+|\d{4,}\.\d+|\d+\.(?:\d\d?|\d{4,}))(?:[eE].*)?")
    columns = map(body.column, range(len(body.kinds)))
    return [
        at
        for at, cells in enumerate(columns)
        if any(map(point.fullmatch, cells)) and not any("," in cell for cell in cells)
    ]


def _length(table: Table, header: Header, body: Body, cache: dict, column: int) -> int:
    last = body.column(column)[-1]
    # Some versions of EMGworks fill up a slower channel and its time column with zeros.
    padded = header.columns[column].role == "time" and table.shape.dialect.number(last) == 0
    if last and not padded:
        return body.count
    return table.last_filled(column, body.count, padded, cache)


def _refine_rates(header: Header, length: Callable[[int], int]) -> None:
    """A rate printed in whole hertz is known better from the length of the recording."""
    if not (header.duration and header.rate_error and any(c.emg for c in header.columns)):
        return
    fastest, at = max((c.rate or 0, at) for at, c in enumerate(header.columns) if c.emg)
    count = length(at)
    exact = count / header.duration
    if 1 / header.duration < abs(exact - fastest) < 0.5:
        header.rate_error = 1 / count
        for column in header.columns:
            if column.rate == fastest:
                column.rate = simplest_within(exact, 0.5 / count)


def _doubt_encoding(source: Source, head: bytes, header: Header, given: str | None) -> None:
    names = [column.name for column in header.columns if column.role == "channel"]
    odd = [name for name in names if re.search(r"[^\0-\x7fµ°²]", name)]
    if given and "\ufffd" in source.decode(source.narrow(head))[:-4]:
        header.warnings.append(
            f'Some of its text does not fit encoding="{given}", and its names were read as '
            f"{listing(names, 3)}. If they look wrong, give another encoding."
        )
    elif not given and source.encoding == "cp1252" and odd:
        header.warnings.append(
            f"The file is not UTF-8, and its names were read as Windows-1252: "
            f'{listing(odd, 3)}. If they look wrong, give encoding="gbk" for Chinese, '
            '"shift_jis" for Japanese or "cp1251" for Cyrillic, or save the file as UTF-8.'
        )
