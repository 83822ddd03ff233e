"""Which reader a file goes to, and which files are no recordings."""

import posixpath
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from emgxr.errors import EmgError
from emgxr.formats import binary, text
from emgxr.formats.files import File
from emgxr.formats.recording import NO_HINTS, Hints, Recording
from emgxr.formats.saved_tables import written_by_save
from emgxr.formats.unread import way_out

Reader = Callable[[File, float | None], Recording]

_KINDS = {
    "a document": ".doc .docx .htm .html .log .md .odt .pdf .ppt .pptx .qmd .rmd .rst .rtf .tex",
    "a picture or film": ".avi .bmp .eps .fig .gif .jpeg .jpg .mkv .mov .mp4 .png .svg .tif .tiff",
    "a script": ".bat .do .ipynb .jl .m .mlx .ps1 .py .pyc .r .rproj .sh .sps",
    "a sidecar, recipe or settings file": ".cfg .cff .ini .json .toml .xml .yaml .yml .md5 .sha256",
    "a file of a motion-capture project": ".enf .history .mp .osim .system .trc .vsk .vst .x1d "
    ".x2d .xcp",
    "a netCDF output": ".nc .nc4",
    "a backup or shortcut": ".bak .lnk .old .orig .tmp .url",
}
_KIND_OF = {suffix: kind for kind, suffixes in _KINDS.items() for suffix in suffixes.split()}
_LARGEST_SIDECAR = 2**17
_NOTE = re.compile(
    r"(?<![a-z])(read_?me|notes?|licen[cs]e|changes|changelog|protocol|log|info|description|todo"
    r"|comments?|codebook|participants|subjects|demographics?|metadata|manifest|checksums?|events"
    r"|markers|triggers|annotations|channels|electrodes|scans|sessions|questionnaires?|records"
    r"|sha256sums|annotators|requirements|stimuli|onsets|conditions|ratings|behaviou?r(al)?"
    r"|summary|results|features)(?![a-z])"
)


class PassedOver(NamedTuple):
    name: str
    reason: str
    doubtful: bool = False  # It might be a recording, so the user must hear of it.


def suffix_of(name: str) -> str:
    """A file's extension in lower case, less any ".gz"."""
    _, dot, suffix = name.lower().removesuffix(".gz").rpartition("/")[2].rpartition(".")
    return dot and dot + suffix


def reader_of(name: str) -> Reader | None:
    suffix = suffix_of(name)
    if suffix in text.SUFFIXES:
        return text.open_text
    if suffix in text.WORKBOOK_SUFFIXES:
        return text.open_workbook
    packed = name.lower().endswith(".gz") and suffix != ".fif"
    return None if packed else binary.reader_for(suffix)


def is_text(name: str) -> bool:
    return suffix_of(name) in text.SUFFIXES


def is_workbook(name: str) -> bool:
    return suffix_of(name) in text.WORKBOOK_SUFFIXES


def is_table(name: str) -> bool:
    return suffix_of(name) in (*text.SUFFIXES, *text.WORKBOOK_SUFFIXES)


def named_as_note(name: str, *, at_end: bool = False) -> bool:
    """Whether a file's name suggests a note or sidecar. It may be a recording all the same."""
    stem = posixpath.splitext(posixpath.basename(name).lower().removesuffix(".gz"))[0]
    return any(not at_end or word.end() == len(stem) for word in _NOTE.finditer(stem))


def first_cells(file: File) -> list[str]:
    """The cells of a text file's first line, roughly. There are none if it cannot be read."""
    try:
        line = file.read(0, 2048).decode("utf-8-sig", "replace").partition("\n")[0]
    except OSError:
        return []
    return [cell.strip('" ') for cell in re.split(r"[,;\t\r]", line)]


def without_reader(file: File) -> PassedOver:
    """Why a file that no reader takes is passed over."""
    name, suffix = file.name, suffix_of(file.name)
    remedy = way_out(suffix)
    if (kind := _KIND_OF.get(suffix)) and not (remedy and file.size > _LARGEST_SIDECAR):
        return PassedOver(name, kind)
    if named_as_note(name):
        return PassedOver(name, "a note or sidecar")
    kind = f"{suffix}{'.gz' * name.lower().endswith('.gz')} files" if suffix else "unmarked files"
    return PassedOver(name, remedy or f"emgxr does not read {kind}", doubtful=True)


def is_our_table(file: File) -> bool:
    """Whether a file is a table of results, which has a row for each recording and channel."""
    if written_by_save(file):
        return True
    suffix = suffix_of(file.name)
    columns = first_cells(file) if suffix in (".csv", ".tsv") else []
    if suffix in (".parquet", ".pq"):
        import polars as pl

        # Whatever is wrong with the file, its reader will say it better.
        with suppress(OSError, pl.exceptions.PolarsError), file.open() as stream:
            columns = list(pl.read_parquet_schema(stream))
    return "channel" in columns and ("source" in columns or "participant" in columns[:2])


def open_recording(file: File, rate: float | None, hints: Hints = NO_HINTS) -> Recording:
    """Open a file with its reader. One that was named outright may have any extension."""
    try:
        if file.size < 0:
            file.open().close()
        if not reader_of(file.name) and (remedy := way_out(suffix_of(file.name))):
            raise EmgError(f"{file.name}: {remedy}.")
        if is_workbook(file.name):
            return text.open_workbook(file, rate, hints)
        if is_text(file.name) or not (reader := reader_of(file.name)):
            return text.open_text(file, rate, hints)
        recording = reader(file, rate)
        return _recoded(recording, hints.encoding) if hints.encoding else recording
    except EmgError:
        raise
    except OSError as error:
        raise unreadable(file, error) from error


def _recoded(recording: Recording, encoding: str) -> Recording:
    """A binary header's names, which were read as Windows-1252, in the user's encoding."""

    def recode(name: str) -> str:
        try:
            raw = b"".join(c.encode("latin-1" if c < "\u0100" else "cp1252") for c in name)
            return raw.decode(encoding)
        except UnicodeError:
            return name

    if encoding.startswith("utf"):
        return recording
    return replace(
        recording,
        channels=tuple(replace(c, name=recode(c.name)) for c in recording.channels),
        parts=tuple((name, _recoded(part, encoding)) for name, part in recording.parts),
    )


def unreadable(file: File, error: OSError) -> EmgError:
    return EmgError(
        f"{file.name}: the file cannot be read ({error.strerror or error}). Check that it is "
        "there, that you may read it, and that no other program holds it."
    )
