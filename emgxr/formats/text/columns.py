"""From columns with roles to a Recording. Text, workbooks and tables of numbers all end here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emgxr.errors import EmgError, listing
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Recording
from emgxr.formats.text.column_roles import assign_roles, check_is_recording
from emgxr.formats.text.column_titles import MASK, keys, name_and_unit, seconds_in, unique
from emgxr.formats.text.header import Column, Header
from emgxr.formats.text.samples import Clock, Origin, Rows, Stretcher
from emgxr.formats.text.time_grid import Stamps
from emgxr.formats.text.timing import Timing, time_rows

Probes = tuple[np.ndarray, np.ndarray]


@dataclass(slots=True)
class Sheet:
    """A table whose columns have their roles."""

    file: str
    header: Header
    rows: Rows
    count: int
    probe: Callable[[int], Probes]  # Some rows of a column, first and last among them.
    length: Callable[[int], int]  # Of a column, if columns may end early.
    rate: float | None  # The user's.

    def stamps(self, column: int, start: int, stop: int) -> Stamps:
        rows, values = self.probe(column)
        if (start, stop) != (0, self.count):
            inner = (rows > start) & (rows < stop - 1)
            ends = [self.rows.read([column], at, at + 1)[0] for at in (start, stop - 1)]
            rows = np.concatenate([[start], rows[inner], [stop - 1]]) - start
            values = np.concatenate([ends[0], values[inner], ends[1]])
        return Stamps(
            self.file,
            self.header.columns[column].name or str(column + 1),
            stop - start,
            lambda first, last: self.rows.read([column], start + first, start + last)[0],
            lambda row: self.rows.place(start + row),
            (rows, values),
        )

    def timing(self, column: int, start: int, stop: int, stated: float | None) -> Timing:
        if stop - start < 2:
            return Timing.even(stop - start, stated)
        unit = seconds_in(self.header.columns[column].unit)
        stamps = self.stamps(column, start, stop)
        return time_rows(stamps, unit, self.rate, stated, self.header.host_clock)

    def having(self, role: str) -> list[int]:
        return [at for at, column in enumerate(self.header.columns) if column.role == role]


def own_clocks(columns: list[Column]) -> bool:
    """Whether time columns stand between the channels, each for those that follow it."""
    roles = "".join(column.role[0] for column in columns if column.role in ("time", "channel"))
    return roles.startswith("t") and roles.count("tc") > 1


def find_origins(sheet: Sheet) -> list[Origin]:
    header, times = sheet.header, sheet.having("time")
    masks = {
        name_and_unit(header.columns[at].name[len(MASK) :])[0].lower(): at
        for at in sheet.having("mask")
    }
    paired = len(times) > 1 and own_clocks(header.columns)
    clocks: dict[tuple[int | None, float | None], Clock] = {}
    origins = []
    # Those on request come last, so that they change no number that names another.
    for at in sorted(sheet.having("channel"), key=lambda at: header.columns[at].on_request):
        column = header.columns[at]
        time = max(t for t in times if t < at) if paired else next(iter(times), None)
        key = (time, column.rate or header.rate)
        if key not in clocks:
            clocks[key] = _clock(sheet, *key, paired, spare=column.emg is False)
        count = clocks[key].timing.count
        if header.ends_early and not (paired or column.on_request):
            count = sheet.length(at)
        scales = (column.scale,) * len(clocks[key].timing.rows) if column.scale != 1 else ()
        origins.append(Origin(at, masks.get(column.name.lower()), clocks[key], count, scales))
    return origins


def _clock(
    sheet: Sheet, time: int | None, stated: float | None, paired: bool, spare: bool
) -> Clock:
    columns = sheet.header.columns
    if time is None:
        counter = next((at for at in sheet.having("counter") if _counts_rows(columns[at])), None)
        timing = Timing.even(sheet.count, stated, sheet.header.rate_error)
        return Clock(timing, counter, "" if counter is None else columns[counter].name)
    count = sheet.length(time) if paired else sheet.count
    try:
        timing = sheet.timing(time, 0, count, stated)
    except EmgError as error:
        if not (paired and spare):
            raise
        # A heart-rate belt with a clock of its own must not stand in the way of the EMG.
        return Clock(
            replace(Timing.even(0, stated), notes=(str(error).partition(", ")[2],)), None, ""
        )
    return Clock(timing, None if timing.origins is None else time, columns[time].name)


def _counts_rows(column: Column) -> bool:
    """A table's index may skip by design."""
    return keys([column.name])[0].startswith(("nseq", "seq", "sample", "counter", "frame"))


def assemble(sheet: Sheet, format: str, origins: list[Origin]) -> Recording:
    header = sheet.header
    origins = [origin for origin in origins if origin.count] or origins
    columns = [header.columns[origin.column] for origin in origins]
    names = unique([column.name or str(at) for at, column in enumerate(columns, 1)])
    channels = tuple(
        Channel(
            name,
            origin.length,
            origin.clock.timing.rate,
            column.unit,
            column.emg,
            origin.mask is not None,
            codes=True if column.labels else column.codes,
            labels=column.labels,
            on_request=column.on_request,
        )
        for name, column, origin in zip(names, columns, origins, strict=True)
    )
    main = [o for o, column in zip(origins, columns, strict=True) if column.emg] or origins
    timings = list({id(origin.clock): origin.clock.timing for origin in main}.values())
    notes = [*header.notes, *(note for timing in timings for note in timing.notes)]
    if words := [column.name for column in header.columns if column.role == "text" and column.name]:
        notes.append(
            f"Columns without numbers are left out, unless aux= names them: {listing(words)}."
        )
    warnings = [*header.warnings, *(text for timing in timings for text in timing.warnings)]
    starts = [timing.start for timing in timings]
    if timings[0].rate and max(starts) - min(starts) > 1 / timings[0].rate:
        warnings.append(
            f"The channels' own time columns begin up to {max(starts) - min(starts):.6g} s apart. "
            "Each channel is read from its own first sample."
        )
    return Recording(
        format,
        channels,
        Stretcher(sheet.file, sheet.rows, origins),
        start=starts[0] or header.start,
        events=partial(list, header.events),
        rate_error=max(timing.error for timing in timings),
        companions=header.companions,
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys(warnings)),
    )


@dataclass(frozen=True, slots=True)
class _Numbers:
    read: Callable[[Sequence[int], int, int], np.ndarray]

    def part(self, start: int, stop: int) -> "_Numbers":
        return self

    def place(self, row: int) -> str:
        return f"row {row + 1}"


def open_columns(
    file: File,
    format: str,
    names: Sequence[str],
    rows: int,
    read: Callable[[Sequence[int], int, int], np.ndarray],
    rate: float | None,
    *,
    stated: float | None = None,
    units: Sequence[str | None] | None = None,
) -> Recording:
    """Open a table of numbers, finding its time, counters and masks as in a text file.

    `read(columns, start, stop)` gives a new float64 array of columns × rows, and must pickle.
    `rate` is the user's, and `stated` the file's own.
    """
    columns = [Column.titled(str(name)) for name in names]
    for column, unit in zip(columns, units or (), strict=False):
        column.unit = unit or column.unit
    if not rows:
        raise EmgError(f"{file.name}: the table has no rows. Export the recording again.")

    def probe(column: int) -> Probes:
        first = read([column], 0, min(rows, 4096))[0]
        if rows <= 4096:
            return np.arange(rows), first
        return np.append(np.arange(4096), rows - 1), np.append(
            first, read([column], rows - 1, rows)
        )

    assign_roles(columns, lambda column: probe(column)[1])
    check_is_recording(file.name, columns or [Column(role="text")], rows, [])
    header = Header(columns, rate=stated)
    sheet = Sheet(file.name, header, _Numbers(read), rows, probe, lambda column: rows, rate)
    return assemble(sheet, format, find_origins(sheet))
