"""OT Bioelettronica's .otb+: a tar archive in which each .sig of counts has an .xml beside it."""

import gzip
import io
import posixpath
import tarfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple
from xml.etree.ElementTree import Element

from emgxr.formats.binary import faults, ot_grids
from emgxr.formats.binary.cache import remembered
from emgxr.formats.binary.frames import Frames, Lane
from emgxr.formats.binary.header_text import number, parse_xml, unique_names
from emgxr.formats.binary.stretches import Checked, Load, joined, later
from emgxr.formats.binary.unpacking import GZIP, read_within_limit
from emgxr.formats.files import File
from emgxr.formats.recording import Channel, Event, Recording, several

_KIND = "OTB+"
_EXPORT = "Export it from OTBioLab+ as a MAT-file."
_LONGEST_XML = 2**24
_MOST_MEMBERS = 20_000
# The volts that 16 bits span, and the gain, as in the maker's own conversion.
_AMPLIFIERS = {
    "QUATTROCENTO": (5.0, 150.0),
    "QUATTRO": (5.0, 150.0),
    "DUE": (5.0, 200.0),
    "DUE+": (3.3, 202.0),
    "QUATTRO+": (3.3, 202.0),
}
_OTHER_AMPLIFIER = (4.8, 256.0)  # Sessantaquattro and Muovi.
_AUXILIARY = {"Direct connection": (5.0, 0.5), "AdapterLoadCell": (5.0, 205.0)}
_COUNTS = ("AdapterControl", "AdapterQuaternions")
_UNNAMED = ("", "not defined", "not a muscle")


class _Signal(NamedTuple):
    channel: Channel
    frames: Frames
    lane: Lane


@dataclass(frozen=True, slots=True)
class _Zipped(Frames):
    def bytes_between(self, start: int, stop: int) -> bytes:
        return _unzipped(self.file)[start:stop]


def _unzipped(file: File) -> bytes:
    def load() -> tuple[bytes, int]:
        with file.open() as stream:
            data = read_within_limit(file, gzip.GzipFile(fileobj=stream))
        return data, len(data)

    return remembered(file, None, load)


class _Archive:
    def __init__(self, file: File, tar: tarfile.TarFile, *, zipped: bool) -> None:
        self.file, self.tar, self.zipped = file, tar, zipped
        self.members: dict[str, tarfile.TarInfo] = {}
        for count, member in enumerate(tar):
            if count > _MOST_MEMBERS:
                raise ValueError(f"it has more than {_MOST_MEMBERS:,} parts")
            if member.isreg() and not member.issparse():
                self.members[posixpath.basename(member.name).lower()] = member

    def stems(self, suffix: str) -> list[str]:
        return sorted(name.removesuffix(suffix) for name in self.members if name.endswith(suffix))

    def xml(self, name: str) -> Element:
        part = self.tar.extractfile(self.members[name]) if name in self.members else None
        if part is None:
            raise faults.damaged(self.file, _KIND, f"it lacks {name}")
        return parse_xml(part.read(_LONGEST_XML))

    def frames(self, name: str, words: int, word: str) -> Frames:
        member = self.members[name]
        frames = (_Zipped if self.zipped else Frames)(self.file, member.offset_data, words, word)
        count, rest = divmod(member.size, frames.size)
        if rest:
            raise ValueError(f"the size of {name} does not suit {words} channels")
        return replace(frames, count=count)


def read(file: File, rate: float | None) -> Recording:
    """Open an archive. Nothing is ever extracted to disk."""
    zipped = file.read(0, 2) == GZIP
    with (
        faults.understood(file, _KIND),
        io.BytesIO(_unzipped(file)) if zipped else file.open() as stream,
        tarfile.open(fileobj=stream, mode="r:") as tar,
    ):
        archive = _Archive(file, tar, zipped=zipped)
        if not (stems := archive.stems(".sig")):
            raise faults.damaged(file, _KIND, "it holds no .sig of samples")
        # With several acquisitions, nothing says which the markers and the paths belong to.
        found = [_recording(archive, stem, alone=len(stems) == 1) for stem in stems]
    return several({str(k): recording for k, recording in enumerate(found, 1)})


def _recording(archive: _Archive, stem: str, *, alone: bool) -> Recording:
    file, device = archive.file, archive.xml(f"{stem}.xml")
    model = device.get("Name", "").partition(";")[0].strip()
    rate = faults.checked_rate(file, _KIND, number(device.get("SampleFrequency")))
    count = int(device.get("DeviceTotalChannels", 0))
    faults.check_channel_count(file, _KIND, count)
    if (bits := int(device.get("ad_bits", 0))) != 16:
        raise faults.unsupported(file, f".otb+ files of {bits} bits", _EXPORT)
    frames = archive.frames(f"{stem}.sig", count, "<i2")
    warnings: list[str] = []
    signals = _placed(list(_inputs(device, model, frames, rate, warnings)))
    if not signals or not frames.count:
        raise faults.empty(file, _KIND)
    signals += _processed(archive, frames.count, rate) if alone else ()
    names = unique_names(signal.channel.name for signal in signals)
    events = list(_markers(archive)) if alone else []
    return Recording(
        f"OT Bioelettronica OTB+ ({model})",
        tuple(replace(s.channel, name=name) for s, name in zip(signals, names, strict=True)),
        Checked(file, _KIND, partial(_plan, [(s.frames, s.lane) for s in signals])),
        warnings=tuple(dict.fromkeys(warnings)),
        events=later(file, _KIND, events.copy),
    )


def _inputs(
    device: Element, model: str, frames: Frames, rate: float, warnings: list[str]
) -> Iterator[_Signal]:
    for adapter in device.iter("Adapter"):
        kind = adapter.get("ID", "").partition(";")[0].strip()
        auxiliary = next((v for key, v in _AUXILIARY.items() if kind.startswith(key)), None)
        # A SyncStation's adapters are amplifiers of their own.
        volts, gain = auxiliary or _AMPLIFIERS.get(
            (kind if model.upper() == "SYNCSTATION" else model).upper(), _OTHER_AMPLIFIER
        )
        emg = not auxiliary and kind not in _COUNTS
        if emg and (stated := number(adapter.get("Gain"))) not in (0, 1, gain):
            warnings.append(
                f'it gives "{kind}" a gain of {stated:g}, which is used, though {gain:g} is usual. '
                "Compare one amplitude with OTBioLab+."
            )
            gain = stated
        for node in adapter.iter("Channel"):
            k = int(adapter.get("ChannelStartIndex", 0)) + int(node.get("Index", 0))
            if not 0 <= k < frames.words:
                raise ValueError(f"it describes channel {k + 1} of {frames.words}")
            scale = 1e3 * volts / 2**16 / gain / (number(node.get("Gain")) or 1)
            unit, lane = (None, Lane(k)) if kind in _COUNTS else ("mV", Lane(k, gain=scale))
            channel = Channel(_name(node, emg=emg), frames.count, rate, unit, emg)
            unused = node.get("Prefix") == "MustBeDeleted"
            yield _Signal(replace(channel, emg=emg and not unused, on_request=unused), frames, lane)


def _name(node: Element, *, emg: bool) -> str:
    """As in the maker's exports: "Left Vastus Lateralis - GR08MM1305"."""
    words = (node.get(key, "").strip() for key in (("Side", "Muscle") if emg else ()))
    muscle = " ".join(word for word in words if word.lower() not in _UNNAMED)
    return " - ".join(filter(None, (muscle, node.get("ID", "").strip())))


def _placed(signals: list[_Signal]) -> list[_Signal]:
    """Number the channels of each sensor. One grid may take several adapters."""
    placed: list[_Signal] = []
    seen = Counter[str]()
    signals = sorted(signals, key=lambda signal: signal.lane.first)
    for name, group in groupby(signals, key=lambda signal: signal.channel.name):
        alike = list(group)
        code = ot_grids.code_in(name)
        places = ot_grids.places(code or "")
        size = len(places or alike)
        for at in range(0, len(alike), size):
            sensor = alike[at : at + size]
            seen[name] += 1
            title = name if seen[name] == 1 else f"{name} #{seen[name]}"
            for k, signal in enumerate(sensor, 1):
                own = f"{title} ({k})" if len(sensor) > 1 else title
                channel = replace(signal.channel, name=own)
                if code and places and channel.emg and len(sensor) == size:
                    spacing = ot_grids.spacing(code)
                    channel = replace(channel, grid=title, place=places[k - 1], spacing=spacing)
                placed.append(signal._replace(channel=channel))
    return placed


def _processed(archive: _Archive, length: int, rate: float) -> Iterator[_Signal]:
    """What OTBioLab+ computed or displayed, such as the force's path in percent of the maximum."""
    for stem in archive.stems(".sip"):
        if f"{stem}.pro" not in archive.members or archive.members[f"{stem}.sip"].size % 8:
            continue
        about, frames = archive.xml(f"{stem}.pro"), archive.frames(f"{stem}.sip", 1, "<f8")
        own = number(about.findtext("fsample")) or rate
        # Only a signal that spans the recording is known to begin with it.
        if own > 0 and abs(frames.count / own - length / rate) <= max(1, length / rate / 50):
            name, unit = about.findtext("description", stem), about.findtext("unity_of_measurement")
            count = min(frames.count, round(length / rate * own))
            channel = Channel(name, count, own, unit, emg=False, on_request=True)
            yield _Signal(channel, replace(frames, count=count), Lane(0))


def _markers(archive: _Archive) -> Iterator[Event]:
    """Each window of the program keeps a copy of them."""
    stems = [stem for stem in archive.stems(".xml") if stem.startswith("marker")]
    nodes = (node for stem in stems for node in archive.xml(f"{stem}.xml").iter("Marker"))
    yield from dict.fromkeys(
        Event(number(at) / 1e3, 0.0, node.findtext("Description", "").strip() or "marker")
        for node in nodes
        if (at := node.findtext("Milliseconds"))
    )


def _plan(every: list[tuple[Frames, Lane]], picks: Sequence[int], start: int, stop: int) -> Load:
    groups = groupby((every[k] for k in picks), key=lambda pair: pair[0])
    loads = [partial(f.read, [lane for _, lane in group], start, stop) for f, group in groups]
    return partial(joined, loads, stop - start)
