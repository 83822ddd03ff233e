"""Which sheets of a workbook, or sweeps of another file, are recordings of the study."""

from collections.abc import Callable
from dataclasses import replace

from emgxr.errors import EmgError, listing, suggestion
from emgxr.formats import readers
from emgxr.formats.channel_names import says_emg, says_other
from emgxr.formats.files import File
from emgxr.formats.recording import Recording
from emgxr.study.channels import choose, is_named
from emgxr.study.glimpses import Look, glimpse_columns, pooled
from emgxr.study.options import Options

Parts = dict[str, Recording]
# A table of means or settings has fewer rows than this, and than a tenth of a recording's.
_SHORT_TABLE = 500


def chosen_parts(file: File, whole: Recording, options: Options) -> list[tuple[str, Recording]]:
    """A file's recordings by name. The name is "" in a format that holds only one."""
    parts = dict(whole.parts)
    if not parts:
        return [("", whole)]
    if readers.is_workbook(file.name):  # Its reader has seen to sheet=.
        return list((parts if options.sheets else _with_emg(parts, options)).items())
    if unknown := [name for name in options.sheets if name not in parts]:
        raise EmgError(
            f'{file.name}: sheet="{unknown[0]}" is none of its recordings. '
            f"{suggestion(unknown[0], parts)}"
        )
    return [(name, parts[name]) for name in options.sheets or parts]


def _with_emg(sheets: Parts, options: Options) -> Parts:
    """Narrow the sheets by each test in turn. One that would leave nothing narrows nothing."""
    kept = sheets
    for test in _TESTS:
        if len(kept) > 1:
            kept = {name: kept[name] for name in test(kept, options)} or kept
    if others := [f'"{name}"' for name in sheets if name not in kept]:
        warning = (
            f"Sheets that do not seem to hold EMG are left out: {listing(others)}. To choose for "
            "yourself, give sheet=."
        )
        name, first = next(iter(kept.items()))
        kept = kept | {name: replace(first, warnings=(*first.warnings, warning))}
    return kept


def _titles(sheet: Recording) -> set[str]:
    return {channel.name for channel in sheet.channels if not channel.name.isdigit()}


def _with_wanted(sheets: Parts, options: Options) -> list[str]:
    wanted = options.channels if isinstance(options.channels, dict) else {}
    return [name for name, sheet in sheets.items() if any(c.name in wanted for c in sheet.channels)]


def _long_enough(sheets: Parts, options: Options) -> list[str]:
    lengths = {name: max(c.length for c in sheet.channels) for name, sheet in sheets.items()}
    least = min(_SHORT_TABLE, max(lengths.values()) / 10)
    return [name for name, length in lengths.items() if length >= least]


def _not_named_otherwise(sheets: Parts, options: Options) -> list[str]:
    """A sheet called "Force" with muscles for its columns is the EMG of a task with force."""
    return [
        name
        for name, sheet in sheets.items()
        if any(map(is_named, _titles(sheet)))
        or not (says_other(name) or all(says_other(c.name) for c in sheet.channels))
    ]


def _named_as_emg(sheets: Parts, options: Options) -> list[str]:
    if by_name := [name for name in sheets if says_emg(name)]:
        titles = [_titles(sheets[name]) for name in by_name]
        return [
            name
            for name, sheet in sheets.items()
            if name in by_name or (_titles(sheet) in titles and any(map(is_named, _titles(sheet))))
        ]
    return [name for name, sheet in sheets.items() if any(map(is_named, _titles(sheet)))]


def _by_samples(sheets: Parts, options: Options) -> list[str]:
    def looks(sheet: Recording) -> list[Look]:
        picks = choose(sheet.channels, None).picks
        return [pooled([g]) for g in glimpse_columns(sheet, picks, options.sampling_rate).values()]

    seen = {name: looks(sheet) for name, sheet in sheets.items()}
    if options.envelope:
        return [name for name in sheets if any(look.is_envelope for look in seen[name])]
    if not any(look.is_raw for some in seen.values() for look in some):
        return []
    return [
        name
        for name, some in seen.items()
        if not some or not all(look.is_slow or look.ramp or look.is_stepped for look in some)
    ]


_TESTS: list[Callable[[Parts, Options], list[str]]] = [
    _with_wanted,
    _long_enough,
    _not_named_otherwise,
    _named_as_emg,
    _by_samples,
]
