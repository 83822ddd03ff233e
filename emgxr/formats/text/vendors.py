"""What each vendor's header says, beyond what any header may.

A description amends the general reading of the lines above the samples. To add one, write a
function and list it in `_VENDORS` with a pattern that recognises those lines.
"""

import json
import re
from collections.abc import Callable

from emgxr.formats.files import File
from emgxr.formats.saved_tables import description_name, exported_columns
from emgxr.formats.text import megawin
from emgxr.formats.text.column_titles import is_unit, role_of, seconds_in
from emgxr.formats.text.dialect import Sniff
from emgxr.formats.text.header import FIGURE, Column, Header, figure, rate_of_interval
from emgxr.formats.text.labchart import describe_labchart
from emgxr.formats.units import is_voltage
from emgxr.schema import WAVEFORMS

_VICON_SECTIONS = "Devices|Joints|Model Outputs|Segments|Trajectories|Events|Gait Cycle Parameters"
VICON_SECTION = rf'"?(?i:{_VICON_SECTIONS})"?[,;\t "]*'
VICON_DEVICES = r'"?(?i:Devices)"?[,;\t "]*'


def _rows(sniff: Sniff) -> list[list[str]]:
    return [cells for line in sniff.above if any(cells := sniff.dialect.split(line))]


def _spread(cells: list[str], width: int) -> list[str]:
    """A row that names each device only over its first column, filled in."""
    names = _padded(cells, width)
    for at in range(1, width):
        names[at] = names[at] or names[at - 1]
    return names


def _says_emg(text: str) -> bool:
    return "emg" in text.lower()


def _emgworks(header: Header, sniff: Sniff) -> None:
    """A line for each channel, then a time column before each."""
    pattern = rf"(?i)Label: (.*?) Sampling frequency: {FIGURE}.*? Unit: (.*?) ?Domain Unit"
    labels = [match for line in sniff.above if (match := re.search(pattern, line[:1000]))]
    channels = [column for column in header.columns if role_of(column.name, column.unit) != "time"]
    by_name = {match[1].strip(): match for match in labels}
    header.rate, header.ends_early, header.notes = None, True, []
    for at, column in enumerate(channels):
        match = labels[at] if len(labels) == len(channels) else by_name.get(column.name)
        if match:
            column.name, column.unit = column.name or match[1], match[3] or column.unit
            # With a single time column, every channel has been brought to its rate.
            column.rate = figure(match[2]) if 2 * len(channels) == len(header.columns) else None
    _mark_delsys(channels)


def _mark_delsys(channels: list[Column]) -> None:
    marks = [_says_emg(column.name.rpartition(": ")[2]) for column in channels]
    for column, mark in zip(channels, marks, strict=True):
        column.emg = mark if any(marks) else None


def _trigno(header: Header, sniff: Sniff) -> None:
    """Rows of sensors, modes, names and, from version 1.5, rates and periods."""
    rows = [row for row in _rows(sniff) if not row[0].endswith(":")]
    in_name = re.compile(rf"\s*\(\s*-?{FIGURE}\s*Hz\)", flags=re.IGNORECASE)
    figures = re.compile(rf"(?i)-?{FIGURE}\s*(Hz|s)|sensor mode.*")
    wordy = [at for at, row in enumerate(rows) if not any(map(figures.fullmatch, row))]
    titles = rows[wordy[-1]]
    titles = titles[: titles.index("")] if "" in titles else titles
    sensors = _spread(rows[wordy[0]] if len(wordy) > 1 else [], len(titles))
    rates = next((row for row in rows[wordy[-1] + 1 :] if "hz" in "".join(row).lower()), [])
    header.columns, header.rate = [], None
    for title, sensor, below in zip(titles, sensors, _padded(rates, len(titles)), strict=True):
        column = Column.titled(in_name.sub("", title))
        if role_of(column.name, column.unit) != "time":
            column.name, column.role = f"{sensor}: {column.name}".lstrip(": "), "channel"
            if (match := in_name.search(title) or re.match(FIGURE, below)) and figure(match[1]):
                column.rate = figure(match[1])
                if match[1].isdigit() and _says_emg(title):
                    header.rate_error = max(header.rate_error, 0.5 / column.rate)
        header.columns.append(column)
    _mark_delsys([column for column in header.columns if column.role])
    header.ends_early = header.extra_cells = True
    for row in _rows(sniff):
        if row[0].lower().startswith("collection length") and re.fullmatch(FIGURE, row[1]):
            header.duration = float(row[1].replace(",", "."))


def _padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]


def _vicon(header: Header, sniff: Sniff) -> None:
    """The section's title, the rate, a row of devices, a row of names and a row of units."""
    rows = _rows(sniff)
    at = next(at for at, row in enumerate(rows) if row[0].lower() == "frame")
    width = max(sniff.width, len(header.columns))
    titles = _padded(rows[at], width)
    devices = _spread(rows[at - 1] if at > 2 else [], width)
    units = _padded(rows[at + 1] if at + 1 < len(rows) else [], width)
    header.rate, header.ending, header.columns = figure(rows[1][0]), VICON_SECTION, []
    for title, device, unit in zip(titles, devices, units, strict=True):
        name = f"{device}: {title}" if title and titles.count(title) > 1 else title
        column = Column(
            name, unit or None, role="channel" if title and "frame" not in title.lower() else ""
        )
        if unit and not is_voltage(unit):
            column.emg = False
        elif _says_emg(device + title):
            column.emg = True
        header.columns.append(column)


def _opensignals(header: Header, sniff: Sniff) -> None:
    """One line of JSON, with an entry for each device."""
    line = next(line for line in sniff.above if "{" in line)
    if line.startswith('"'):  # A spreadsheet has quoted it.
        line = sniff.dialect.separator.join(sniff.dialect.split(line))
    entries = json.JSONDecoder().raw_decode(line[line.index("{") :])[0]
    devices = sorted(entries.items(), key=lambda item: item[1].get("position", 0))
    header.columns, header.rate = [], float(devices[0][1]["sampling rate"])
    for address, device in devices:
        names, sensors = [str(name) for name in device["column"]], device.get("sensor", [])
        kinds, labels = (_at_end(row, len(names)) for row in (sensors, device.get("label", [])))
        for name, kind, label in zip(names, kinds, labels, strict=True):
            column = Column(name, role="counter" if name == "nSeq" else "channel")
            if len(devices) > 1 and column.role == "channel":
                column.name = f"{address}: {name}"
            untyped = kind.upper().startswith(("RAW", "CUSTOM", "UNKNOWN"))
            column.emg = (_says_emg(label) or None) if untyped else _says_emg(kind)
            converted = not untyped and device.get("convertedValues") == 1
            column.unit = "mV" if column.emg and converted else None
            header.columns.append(column)


def _at_end(cells: list[str], width: int) -> list[str]:
    return _padded([""] * (width - len(cells)) + list(cells), width)


def _openbci(header: Header, sniff: Sniff) -> None:
    """Before version 5 there is no row of names: an index, the channels, motion and time."""
    header.host_clock = True
    if not any(column.name.lower().startswith(("exg", "eeg", "emg")) for column in header.columns):
        stated = re.search(r"(?i)Number of channels = (\d{1,3})", "\n".join(sniff.above))
        fitting = max(count for count in (0, 4, 8, 16) if count < sniff.width)
        count = int(stated[1]) if stated else fitting
        names = ["Sample Index", *(f"EXG Channel {at}" for at in range(count))]
        names += [f"Other {at}" for at in range(sniff.width - len(names))]
        header.columns = [Column(name) for name in names]
        header.extra_cells = True  # The first versions write motion only in some rows.
    unit = "uV" if "data in microvolts" in " ".join(sniff.above).lower() else None
    for column in header.columns:
        column.emg = column.name.lower().startswith(("exg", "eeg", "emg"))
        column.unit = column.unit or (unit if column.emg else None)


def _bts(header: Header, sniff: Sniff) -> None:
    if kind := re.search(r"(?im)^\W{0,4}Type:(.*)", "\n".join(sniff.above)):
        for column in header.columns:
            column.emg = _says_emg(kind[1]) or None


def _anc(header: Header, sniff: Sniff) -> None:
    """Rows that begin with Name, Rate and Range, over a column of time and columns of counts."""
    rows = {row[0].lower(): [cell for cell in row[1:] if cell] for row in _rows(sniff)}
    header.columns = [Column("Time", "s"), *(Column(name, role="channel") for name in rows["name"])]
    above = "\n".join(sniff.above)
    precise = re.search(rf"(?i)PreciseRate:\W*{FIGURE}", above)
    header.rate = figure(precise[1]) if precise else max(map(figure, rows["rate"]))
    bits = re.search(r"(?i)BitDepth:\W*(\d\d?)\b", above)
    ranges = list(map(figure, rows.get("range", [])))
    # In the first generation of these files, a range is not in millivolts.
    unlike = re.search(r"(?i)Polarity:\W*Uni|Generation#:\W*1\b", above)
    if not bits or len(ranges) != len(rows["name"]) or unlike:
        header.warnings.append(
            "Its header does not say how counts become volts, so the values are counts. Channels "
            "with different ranges cannot be compared."
        )
        return
    # A range is the millivolts on each side of zero.
    for column, millivolts in zip(header.columns[1:], ranges, strict=True):
        column.unit, column.scale = "V", 2 * millivolts / 1000 / 2 ** int(bits[1])
    header.notes.append("Counts are brought to volts by each channel's range.")


def describe_export(header: Header, file: File) -> None:
    """emgxr's own CSV has its units, and which columns are EMG, in a description beside it."""
    timed = header.columns and header.columns[0].name == "time" and file.name.endswith(".csv")
    described = exported_columns(file) if timed else []
    if not described or len(described) != len(header.columns):
        return
    header.companions, header.columns = (description_name(file),), [Column("time", "s")]
    for name, unit, kind, labels in described[1:]:
        column = Column(name, unit or None, emg=kind in WAVEFORMS, role="channel", labels=labels)
        column.codes = kind == "codes"
        header.columns.append(column)


def _noraxon(header: Header, sniff: Sniff) -> None:
    """A row of keys over a row of values."""
    rows = _rows(sniff)
    stated = dict(zip(map(str.lower, rows[0]), rows[1], strict=False))
    header.rate = figure(stated["frequency"]) if stated.get("frequency") else None
    if len(rows) > 2:
        header.columns = [Column.titled(title) for title in _padded(rows[2], len(header.columns))]
    for column in header.columns:
        if role_of(column.name, column.unit) == "time":
            column.unit = column.unit or stated.get("time_units") or "s"
        elif not column.unit:
            column.unit = stated.get("units") or None
        if column.name.lower() == "value" and stated.get("name"):
            column.name, column.role = stated["name"], "channel"


def _biometrics(header: Header, sniff: Sniff) -> None:
    """A sentence for each channel, and no row of names."""
    lines = [
        line.strip('"') for line in sniff.above if re.match(r'"?(Channel \w+:|Digitals)', line)
    ]
    header.columns, header.ends_early = [], True
    for line in lines:
        name = re.search(r"'(.*)'", line)
        unit = re.search(r"(?i)engineering units: ([^,;\t]+)", line)
        title = name[1].strip() if name else re.split(r"[:(]", line)[0].strip()
        header.columns.append(Column(title, unit[1].strip() if unit else None, role="channel"))
        if rate := re.search(rf"to {FIGURE} samples per second", line):
            header.rate = figure(rate[1])


def _acqknowledge(header: Header, sniff: Sniff) -> None:
    """The interval, the number of channels, a name and a unit for each, and their lengths."""
    lines = [line.strip(" \t,") for line in sniff.above]
    at = next(at for at, line in enumerate(lines) if line.endswith("/sample"))
    interval, unit = lines[at].removesuffix("/sample").split()
    header.rate = rate_of_interval(figure(interval) * (seconds_in(unit) or 0))
    count = int(lines[at + 1].split()[0])
    pairs = [lines[at + 2 + 2 * channel : at + 4 + 2 * channel] for channel in range(count)]
    # The time column is in minutes to six digits, and says less than the interval does.
    header.columns = [Column(role="counter")] * (sniff.width > count)
    header.columns += [Column(n, u if is_unit(u) else None, role="channel") for n, u in pairs]
    header.skipped_rows = int(bool(re.search(r"CH\d+$", lines[-1])))


def _qualisys(header: Header, sniff: Sniff) -> None:
    """A key begins each row. The row of names, with sample and time, is an option."""
    rows = {row[0].lower(): [cell for cell in row[1:] if cell] for row in _rows(sniff)}
    if "sample" not in rows:
        header.columns = [Column() for _ in range(sniff.width - len(rows["channel_names"]))]
        header.columns += [Column(name, role="channel") for name in rows["channel_names"]]
    header.rate = figure(rows["frequency"][0])


def _opensim(header: Header, sniff: Sniff) -> None:
    header.columns[0].unit = "s" if header.columns[0].name.lower() == "time" else None
    stated = dict(line.strip().split("=", 1) for line in sniff.above if "=" in line)
    units = stated.get("columnUnits", "").split(",")
    if stated.get("writtenBy", "").startswith("emgxr") and len(units) == len(header.columns):
        for column, unit in zip(header.columns[1:], units[1:], strict=True):
            column.unit, column.role = unit or None, "channel"


_VENDORS: list[tuple[str, str, Callable[[Header, Sniff], None]]] = [
    ("Delsys EMGworks", r"^\W{0,4}Label: .{0,300} Sampling frequency: ", _emgworks),
    ("Delsys Trigno Discover", r"Trigno Discover|\bEMG \d+ \([\d.,]+ ?Hz\)", _trigno),
    ("Vicon", rf"\A\s*{VICON_DEVICES}\n\W*\d", _vicon),
    ("OpenSignals", r'^\W{0,4}# ?\{.*"sampling rate"', _opensignals),
    ("LabChart", r'^"?(?:Interval|ChannelTitle)="?[\t,;]', describe_labchart),
    ("MegaWin", megawin.BEGINNING, megawin.describe_megawin),
    ("OpenBCI", r"^\W{0,4}%OpenBCI", _openbci),
    ("BTS", r"^\W{0,4}BTS ASCII", _bts),
    ("Motion Analysis", r"^\W{0,4}File_Type:\W*Analog R/C ASCII", _anc),
    ("Noraxon", r"\A\s*(?=.*\bfrequency\b)(?=.*(?:units|begin_time)\b)\D*\n.*\d", _noraxon),
    ("Biometrics", r"^\W{0,4}Channel \w+: '.{0,200} values", _biometrics),
    ("AcqKnowledge", r"^[\d.,]+ \w*sec/sample\W*\n\d+ channels?", _acqknowledge),
    ("Qualisys", r"^FREQUENCY\t\d(?s:.*)^CHANNEL_NAMES\t", _qualisys),
    ("OpenSim", r"^\W{0,4}endheader", _opensim),
]


def describe(header: Header, sniff: Sniff) -> bool:
    """Amend a header by its vendor's description. False if it does not follow that after all."""
    text = "\n".join(line[:4000] for line in sniff.above[:2000] if line.strip(' \t,;"'))
    for vendor, pattern, amend in _VENDORS:
        if re.search(pattern, text, flags=re.MULTILINE | re.IGNORECASE):
            header.vendor = f"{vendor} text"
            try:
                amend(header, sniff)
            except (LookupError, ValueError, TypeError, AttributeError, StopIteration):
                return False
            rates = [header.rate, *(column.rate for column in header.columns)]
            return bool(header.columns) and all(r is None or 0 < r < 1e9 for r in rates)
    return True
