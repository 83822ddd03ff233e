"""Writers for formats that have none in Python, and the checks that every reader must pass."""

import pickle
import struct
import zlib
from pathlib import Path

import numpy as np

from emgxr.formats.binary import SUFFIXES, reader_for
from emgxr.formats.files import File


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def counts(*shape, seed=0):
    return (noise(*shape, seed=seed) * 300).astype("<i2")


def edit(path, *pairs):
    text = path.read_text(encoding="utf-8")
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text, encoding="utf-8")
    return path


def opened(path, rate=None):
    return reader_for(Path(path).suffix.lower())(File.at(path), rate)


def names(recording):
    return [channel.name for channel in recording.channels if not channel.on_request]


def values(recording, picks=None):
    """Read whole, and check that uneven, pickled stretches in another order give the same."""
    picks = list(range(len(names(recording)))) if picks is None else picks
    length = max(recording.channels[k].length for k in picks)
    whole = recording.stretch(picks, 0, length)().values
    assert whole.dtype == np.float64
    assert whole.flags.c_contiguous
    edges = sorted({0, 1, length // 3, length // 3 + 7, length - 2, length})
    for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        task = pickle.dumps(recording.stretch(picks[::-1], start, stop))
        assert len(task) < 3000 + 300 * len(picks)
        np.testing.assert_array_equal(pickle.loads(task)().values, whole[::-1, start:stop])
    return whole


def _chunk(tag, content):
    return b"\4" + struct.pack("<IH", len(content) + 2, tag) + content


def xdf_stream(name, kind, rate, stamps, rows, labels=(), unit="microvolts", offset=0.0):
    return locals()


def write_xdf(path, streams):
    """As in the XDF specification: headers, interleaved chunks of samples, and clock offsets."""
    parts, timed = [b"XDF:", _chunk(1, b"<info><version>1.0</version></info>")], []
    for number, stream in enumerate(streams, 1):
        own, rows = struct.pack("<I", number), stream["rows"]
        is_text = isinstance(rows[0][0], str)
        listed = "".join(
            f"<channel><label>{label}</label><unit>{stream['unit']}</unit></channel>"
            for label in stream["labels"]
        )
        header = (
            f"<info><name>{stream['name']}</name><type>{stream['kind']}</type>"
            f"<channel_count>{len(rows[0])}</channel_count>"
            f"<nominal_srate>{stream['rate']}</nominal_srate>"
            f"<channel_format>{'string' if is_text else 'double64'}</channel_format>"
            f"<desc><channels>{listed}</channels></desc></info>"
        )
        parts.append(_chunk(2, own + header.encode()))
        stamps = np.asarray(stream["stamps"]) - stream["offset"]
        for at in range(0, len(rows), 97):
            body = b"".join(
                b"\x08" + struct.pack("<d", stamp) + _xdf_row(row, is_text)
                for stamp, row in zip(stamps[at : at + 97], rows[at : at + 97], strict=True)
            )
            count = b"\1" + bytes([len(rows[at : at + 97])])
            timed.append((at / len(rows), _chunk(3, own + count + body)))
        for at in np.linspace(stamps[0], stamps[-1] + 1, 4):
            timed.append((1, _chunk(4, own + struct.pack("<dd", at, stream["offset"]))))
    parts += [chunk for _, chunk in sorted(timed, key=lambda pair: pair[0])]
    path.write_bytes(b"".join(parts))
    return path


def _xdf_row(row, is_text):
    if not is_text:
        return np.asarray(row, "<f8").tobytes()
    return b"".join(b"\1" + bytes([len(text.encode())]) + text.encode() for text in row)


def write_acq(path, channels, markers=(), *, packed=False):
    """AcqKnowledge 3.7.3 as in BIOPAC's application note 156, with a clock of 1 kHz.

    A channel is its name, its divider, and int16 counts of 0.5 mV above 1 mV or float64 values.
    """
    graph = bytearray(2048)
    struct.pack_into("<hiih", graph, 0, 0, 39, len(graph), len(channels))
    struct.pack_into("<d", graph, 16, 1.0)
    if packed:  # Version 3.8.1 brought compression.
        struct.pack_into("<i", graph, 2, 41)
        struct.pack_into("<i", graph, 1936, 1)
    parts = [graph]
    for number, (name, divider, data) in enumerate(channels):
        head = bytearray(256)
        struct.pack_into("<ih40s", head, 0, len(head), number, name.encode())
        struct.pack_into("<20sidd", head, 68, b"mV", len(data), 0.5, 1.0)
        struct.pack_into("<h", head, 250, divider)
        parts.append(head)
    parts.append(struct.pack("<hh", 4, 0))
    parts += [struct.pack("<hh", d.itemsize, 1 if d.dtype.kind == "f" else 2) for *_, d in channels]
    ticks = sorted((i * c[1], k, i) for k, c in enumerate(channels) for i in range(len(c[2])))
    parts += [channels[k][2][i].tobytes() for _, k, i in ticks if not packed]
    parts.append(struct.pack("<ii", 0, len(markers)))
    for sample, text in markers:
        parts.append(struct.pack("<ihhhh", sample, 0, 0, 0, len(text)) + text.encode() + b"\0")
    parts.append(b"\x44\x33\x22\x11" + bytes(6 + 38))
    for *_, data in channels if packed else ():
        stream = zlib.compress(data.tobytes())
        parts.append(struct.pack("<52xii", data.nbytes, len(stream)) + stream)
    path.write_bytes(b"".join(parts))
    return path


def test_every_suffix_has_a_reader_and_no_other_has():
    assert all(callable(reader_for(suffix)) for suffix in SUFFIXES)
    assert reader_for(".csv") is None
