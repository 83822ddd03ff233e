"""A recording as EDF+ or BDF+, with its events as annotations.

edfio would hold the whole recording in memory, so the file is written here, a stretch at a time.
"""

import math
import re
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from pathlib import Path

import numpy as np

from emgxr.errors import EmgError
from emgxr.exports.recordings import Recording, Signal, distinct, in_ascii
from emgxr.formats.binary.edf_gaps import MISSING, PADDING, signature

_WIDTH = 8  # Characters for a number in the header.
_USUAL_RECORD, _LARGEST_RECORD = 61_440, 2**23  # Bytes: the standard's advice, and readers' limit.
_MOST_SHORT_RECORDS = 2**17
_MOST_SIGNALS = 9998

Ranges = tuple[str, str, str, str]


@dataclass
class Written:
    """What a file holds, which EDF's limits can make differ from the recording."""

    labels: dict[int, str]  # By a signal's place in the recording. One with no samples has none.
    samples: int = 0
    has_gaps: bool = False


@dataclass
class _Survey:
    """What the header and the annotations need to know of all of one signal."""

    low: float = math.inf
    high: float = -math.inf
    whole: bool = True
    edges: list[int] = field(default_factory=list)  # Where each gap starts and stops.

    def add(self, x: np.ndarray, start: int) -> None:
        missing = np.isnan(x)
        self.edges += (
            start + np.flatnonzero(np.diff(missing, prepend=len(self.edges) % 2 == 1))
        ).tolist()
        if (x := x[~missing]).size:
            self.low, self.high = min(self.low, x.min()), max(self.high, x.max())
            self.whole = self.whole and bool((x == np.rint(x)).all())


def labels_of(signals: tuple[Signal, ...]) -> list[str]:
    names = (signal.name for signal in signals)
    return distinct(names, in_ascii, taken=["EDF Annotations", "BDF Annotations"], longest=16)


def write_edf(recording: Recording, path: Path, bits: int) -> Written:
    """No file is written if no channel has any samples."""
    surveys, done = [_Survey() for _ in recording.signals], 0
    for times, values in recording.pieces():
        for survey, x in zip(surveys, values, strict=True):
            survey.add(x, done)
        done += times.size
    labels = {
        k: text for k, text in enumerate(labels_of(recording.signals)) if surveys[k].low < math.inf
    }
    if not any(recording.signals[k].is_emg for k in labels):
        return Written({})
    if len(labels) > _MOST_SIGNALS:
        raise EmgError(f"EDF holds {_MOST_SIGNALS:,} signals at most. Export fewer channels.")
    ranges = [_ranges(recording.signals[k], surveys[k], bits) for k in labels]
    each, duration = _record(recording.length, recording.rate, len(labels) * bits // 8)
    count = -(-recording.length // each)
    lists = _annotations(recording, {labels[k]: surveys[k].edges for k in labels}, count * each)
    notes = _Notes(lists, count, duration, bits // 8)
    has_gaps = any(surveys[k].edges for k in labels)
    with path.open("wb") as file:
        file.write(_header(recording, labels, ranges, each, notes, bits, has_gaps=has_gaps))
        done = 0
        for _, values in recording.pieces(each):
            records = _records(values[list(labels)], ranges, each, bits)
            file.write(np.hstack([records, notes.of(done, done + len(records))]).data)
            done += len(records)
    return Written(labels, count * each, has_gaps)


def _records(x: np.ndarray, ranges: list[Ranges], each: int, bits: int) -> np.ndarray:
    """The bytes of signals × time, a row for each record."""
    low, high, least, most = np.array(ranges, float).T[..., None]
    x = np.pad(x, [(0, 0), (0, -x.shape[1] % each)], "edge")
    x[np.isnan(x)] = 0
    x -= low
    x *= (most - least) / (high - low)
    x += least
    counts = np.rint(x, out=x).reshape(len(x), -1, each).swapaxes(0, 1)
    words = np.ascontiguousarray(counts, "<i2" if bits == 16 else "<i4").view(np.uint8)
    return (words if bits == 16 else words.reshape(-1, 4)[:, :3]).reshape(len(counts), -1)


def _ranges(signal: Signal, survey: _Survey, bits: int) -> Ranges:
    """The physical and the digital minimum and maximum, as the header writes them."""
    low, high, least, most = survey.low, survey.high, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
    if survey.edges:  # Gaps are written as 0.
        low, high = min(low, 0), max(high, 0)
    span = max(high - low, 1)
    if (
        survey.whole
        and span <= most - least
        and max(len(f"{v:.0f}") for v in (low, low + span)) <= _WIDTH
    ):
        # One step a count keeps codes and raw counts exact.
        first = low if least <= low and low + span <= most else least
        a, b, c, d = (str(int(v)) for v in (low, low + span, first, first + span))
        return a, b, c, d
    if signal.kind == "codes" and survey.whole:
        remedy = "Give bits=24" if bits == 16 else "Export it as CSV"
        raise EmgError(
            f'"{signal.name}" holds codes from {low:.0f} to {high:.0f}, which {bits} bits cannot '
            f"keep apart. {remedy}, or leave it out with drop_vars."
        )
    high = high if high > low else low + max(abs(low), 1)
    return _bound(low, ROUND_FLOOR), _bound(high, ROUND_CEILING), str(least), str(most)


def _bound(value: float, rounding: str) -> str:
    """The nearest number on one side of a value that fits the header."""
    exact, found = Decimal(repr(float(value))), []
    for digits in range(1, _WIDTH + 1):
        rounded = Context(digits, rounding).plus(exact).normalize()
        # Not every reader takes an exponent, so it is used only where plain digits are too coarse.
        if len(plain := f"{rounded:f}") <= _WIDTH:
            found.append((2 * (digits > 1), digits, plain))
        elif len(short := f"{rounded:E}") <= _WIDTH:
            found.append((1, digits, short))
    return max(found)[2]


def _record(length: int, rate: float, width: int) -> tuple[int, Decimal]:
    """The samples in a record, and its duration, which is all that tells a reader the rate.

    Where possible the records end with the recording, since a last one must be filled up.
    """
    each = np.arange(1, max(min(math.ceil(60 * rate), _LARGEST_RECORD // width), 1) + 1)
    seconds = each / rate
    places = _WIDTH - 2 - np.floor(np.log10(np.maximum(seconds, 1)))
    written = np.rint(seconds * 10**places)
    error = abs(written / 10**places / seconds - 1)
    right = error <= (1e-12 if error.min() <= 1e-12 else max(error.min(), 1e-7))
    usual = min(rate, _USUAL_RECORD / width)
    even = (
        right
        & (length % each == 0)
        & ((length <= each * _MOST_SHORT_RECORDS) | (each >= usual / 10))
    )
    allowed, aim = (even, usual) if even.any() else (right, usual / 10)
    k = int(np.argmin(np.where(allowed, abs(np.log(each / aim)), np.inf)))
    return int(each[k]), Decimal(int(written[k])).scaleb(-int(places[k])).normalize()


def _annotations(recording: Recording, gaps: dict[str, list[int]], samples: int) -> list[bytes]:
    """Events, gaps and padding as time-stamped annotation lists. "@@" names a channel."""
    rate, rows = recording.rate, []
    if (events := recording.events) is not None:
        named = dict(
            zip((s.name for s in recording.signals), labels_of(recording.signals), strict=True)
        )
        for event in events.to_dict("records"):
            channel = named.get(event.get("channel"))  # type: ignore[arg-type]
            text = (event["label"] or "event") + (f"@@{channel}" if channel in gaps else "")
            rows.append((event["onset"] - recording.start, event["duration"], text))
    for label, edges in gaps.items():
        pairs = zip(edges[::2], [*edges, recording.length][1::2], strict=True)
        rows += [
            (start / rate, (stop - start) / rate, f"{MISSING}@@{label}") for start, stop in pairs
        ]
    if samples > recording.length:
        rows.append((recording.length / rate, (samples - recording.length) / rate, PADDING))
    return [_list(*row) for row in sorted(rows, key=lambda row: row[0])]


def _list(onset: float, duration: float, text: str) -> bytes:
    lasting = f"\x15{np.format_float_positional(duration, 7, trim='-')}" if duration > 0 else ""
    when = np.format_float_positional(onset, 7, trim="-", sign=True)
    text = re.sub(r"[\x00-\x1f]", " ", text)
    return f"{when}{lasting}\x14{text}\x14\0".encode(errors="backslashreplace")


class _Notes:
    """The annotation signal. Lists are spread evenly, as each record has the fullest's room."""

    def __init__(self, lists: list[bytes], count: int, duration: Decimal, word: int) -> None:
        self.count, self.duration, self.held = count, duration, dict[int, bytes]()
        for k, one in enumerate(lists):
            record = k * count // len(lists)
            self.held[record] = self.held.get(record, b"") + one
        longest = len(self._stamp(count)) + max(map(len, self.held.values()), default=0)
        self.words = -(-longest // word)
        self.size = self.words * word

    def _stamp(self, record: int) -> bytes:
        return f"+{record * self.duration:f}\x14\x14\0".encode()

    def of(self, first: int, last: int) -> np.ndarray:
        rows = (self._stamp(k) + self.held.get(k, b"") for k in range(first, last))
        content = b"".join(row.ljust(self.size, b"\0") for row in rows)
        return np.frombuffer(content, np.uint8).reshape(-1, self.size)


def _header(
    recording: Recording,
    labels: dict[int, str],
    ranges: list[Ranges],
    each: int,
    notes: _Notes,
    bits: int,
    *,
    has_gaps: bool,
) -> bytes:
    kind, limit = "EDF" if bits == 16 else "BDF", 2 ** (bits - 1)
    code = in_ascii(recording.labels.get("participant", "")).replace(" ", "_")[:70] or "X"
    signed = signature(recording.length, has_gaps=has_gaps)
    # The date is the one that EDF+ sets for a recording whose own is unknown.
    fields: list[tuple[object, int]] = [(f"{code} X X X", 80), (signed, 80)]
    fields += [("01.01.85", 8), ("00.00.00", 8), (256 * (len(labels) + 2), 8), (f"{kind}+C", 44)]
    fields += [(notes.count, 8), (f"{notes.duration:f}", 8), (len(labels) + 1, 4)]
    rows: list[tuple[object, ...]] = []
    for (k, label), own in zip(labels.items(), ranges, strict=True):
        signal = recording.signals[k]
        sensor = {"signal": "EMG", "envelope": "EMG envelope"}.get(signal.kind, "")
        unit = in_ascii(signal.unit)
        rows.append((label, sensor, unit if len(unit) <= _WIDTH else "", *own, "", each, ""))
    rows.append((f"{kind} Annotations", "", "", -1, 1, -limit, limit - 1, "", notes.words, ""))
    widths = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
    fields += [(row[k], width) for k, width in enumerate(widths) for row in rows]
    text = "".join(str(value).ljust(width) for value, width in fields)
    return (b"0       " if bits == 16 else b"\xffBIOSEMI") + text.encode("ascii")
