"""The report's HTML. Every text that comes from a study passes through `escape`."""

import base64
from collections import defaultdict
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources

import numpy as np
import pandas as pd

from emgxr.errors import listing
from emgxr.viz import labels
from emgxr.viz.report_findings import FLAGGED, VERDICTS, Recording, worst_of

# Beside its colour, so that a verdict survives colour blindness and a grey printer.
_SIGNS = {"unreadable": "?", "bad": "×", "check": "!", "empty": "–", "ok": "", "absent": ""}
_MEANINGS = {
    "unreadable": "could not be read",
    "bad": "bad",
    "check": "needs a look",
    "empty": "no samples",
    "ok": "nothing flagged",
    "absent": "no recording",
}
_BLOCK, _WIDEST_BLOCK = 20, 16  # A narrow map is cut into blocks of rows that stand side by side.
_MOST_TOOLTIPS, _MOST_REASONS = 4000, 4
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

Pictures = Mapping[int, bytes]  # A PNG for each of some channels.


def page(lead: str, sections: Mapping[str, str], version: str) -> str:
    """The whole file. Sections that are empty are left out."""
    style = resources.files("emgxr.viz").joinpath("report.css").read_text(encoding="utf-8")
    shown = {title: body for title, body in sections.items() if body}
    links = " ".join(f'<a href="#s{k}">{title}</a>' for k, title in enumerate(shown))
    parts = [
        f'<section id="s{k}"><h2>{title}</h2>\n{body}</section>\n'
        for k, (title, body) in enumerate(shown.items())
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<meta name="generator" content="emgxr {escape(version)}">\n'
        f"<title>EMG report</title>\n<style>\n{style}</style></head>\n"
        f"<body><h1>EMG report</h1>\n{lead}<nav>{links}</nav>\n{''.join(parts)}</body></html>\n"
    )


def text(words: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(words)}</p>\n'


def quality_map(recordings: Sequence[Recording], channels: Sequence[str]) -> str:
    """Participants by channels, each cell with the worst verdict among their recordings."""
    people: dict[str, list[Recording]] = defaultdict(list)
    for recording in recordings:
        people[recording.participant].append(recording)
    several, sorting = len(people) < len(recordings), len(people) > _BLOCK
    order = sorted(people, key=lambda name: _need(people[name])) if sorting else list(people)
    # Tooltips go to the first rows, so that a large study's file stays small.
    explained = _MOST_TOOLTIPS // len(channels)
    rows = [_map_row(name, people[name], channels, k < explained) for k, name in enumerate(order)]
    brief = labels.brief(channels)
    head = "".join(
        f'<th scope="col" title="{escape(name)}"><span>{escape(short)}</span></th>'
        for name, short in zip(channels, brief, strict=True)
    )
    narrow = len(channels) <= _WIDEST_BLOCK
    size = _BLOCK if narrow else len(rows)
    upright = " upright" * (sum(map(len, brief)) > 40 or len(channels) > 8)
    opening = f'<table class="map{upright}{" dense" * (not narrow)}"><thead><tr><td></td>{head}'
    tables = "".join(
        f"{opening}</tr></thead>\n{''.join(rows[k : k + size])}</table>\n"
        for k in range(0, len(rows), size)
    )
    present = {verdict for one in recordings for verdict in one.verdicts.tolist()}
    notes = [
        "A cell shows the worst of a participant's recordings, and how many were flagged."
        * several,
        "Participants who need attention come first." * sorting,
        "Point at a cell for the reason." * bool(present - {"ok", "absent"}),
    ]
    key = " ".join(
        f'<span class="key {verdict}">{_SIGNS[verdict]}</span>{_MEANINGS[verdict]}'
        for verdict in VERDICTS
        if verdict in present
    )
    note = text(" ".join(filter(None, notes)), "note")
    return f'<p class="keys">{key}</p><div class="maps">{tables}</div>\n{note}'


def _need(recordings: Sequence[Recording]) -> list[int]:
    verdicts = np.concatenate([one.verdicts for one in recordings])
    return [-int((verdicts == verdict).sum()) for verdict in VERDICTS[:4]]


def _map_row(name: str, own: Sequence[Recording], channels: Sequence[str], explain: bool) -> str:
    cells = []
    for k, verdicts in enumerate(np.array([one.verdicts for one in own]).T):
        verdict, tip = worst_of(verdicts), ""
        flagged = sum(one in FLAGGED for one in verdicts.tolist())
        count = f" {flagged}" if len(own) > 1 and verdict in FLAGGED else ""
        if explain and verdict not in ("ok", "absent"):
            worst = max((r for r in own if r.verdicts[k] == verdict), key=lambda r: r.excess[k])
            reason = f"{worst.source or worst.name}, {channels[k]}: {worst.reasons[k]}"
            tip = f' title="{escape(reason)}"'
        cells.append(f"<td class={verdict}{tip}>{_SIGNS[verdict]}{count}")
    return f'<tr><th scope="row">{escape(name)}</th>{"".join(cells)}</tr>\n'


def _badge(verdict: str) -> str:
    return f'<span class="badge {verdict}">{_MEANINGS[verdict]}</span>'


def _named(recording: Recording) -> str:
    file = f' <span class="file">{escape(recording.source)}</span>' * bool(recording.source)
    return escape(recording.name) + file


def recording_with(recording: Recording, channels: Sequence[str], pictures: Pictures) -> str:
    """One of the worst recordings, with a picture for each of its worst channels."""
    parts = [f"<article><h3>{_named(recording)}</h3>\n"]
    for k, picture in pictures.items():
        parts.append(
            f"<figure><figcaption>{_badge(recording.verdicts[k])} <b>{escape(channels[k])}</b> "
            f"{escape(recording.reasons[k])}</figcaption>"
            f"{_image(picture, 'Trace and spectrum')}</figure>\n"
        )
    if others := [channels[k] for k in recording.among(*FLAGGED) if k not in pictures]:
        parts.append(text(f"Also flagged: {listing(others, _MOST_REASONS)}.", "note"))
    return "".join(parts) + "</article>\n"


def skipped(recordings: Sequence[Recording]) -> str:
    rows = [
        f"<tr><td>{_named(one)}</td><td>{escape(one.error)}</td></tr>\n"
        for one in recordings
        if one.error
    ]
    return _listed(["Recording", "Why it was skipped"], rows)


def flagged(recordings: Sequence[Recording], channels: Sequence[str]) -> str:
    """Every flagged recording, with the reasons of its worst channels."""
    rows = []
    for one in recordings:
        if found := one.among(*FLAGGED):
            reasons = [
                f"<b>{escape(channels[k])}</b> {escape(one.reasons[k])}"
                for k in found[:_MOST_REASONS]
            ]
            if (more := len(found) - _MOST_REASONS) > 0:
                reasons.append(f"and {more:,} more channel{'s' * (more > 1)}")
            cells = _named(one), _badge(one.verdicts[found[0]]), "<br>".join(reasons)
            rows.append(f"<tr><td>{'</td><td>'.join(cells)}</td></tr>\n")
    return _listed(["Recording", "Verdict", "Reasons"], rows)


def table(cells: pd.DataFrame) -> str:
    rows = ["</td><td>".join(escape(str(cell)) for cell in row) for row in cells.to_numpy()]
    return _listed(list(map(escape, cells.columns)), [f"<tr><td>{row}</td></tr>\n" for row in rows])


def figure(picture: bytes, caption: str) -> str:
    return f"<figure><figcaption>{escape(caption)}</figcaption>{_image(picture, caption)}</figure>"


def _image(picture: bytes, words: str) -> str:
    data = base64.b64encode(picture).decode("ascii")
    return f'<img alt="{escape(words)}" src="data:image/png;base64,{data}">'


def _listed(columns: Sequence[str], rows: Sequence[str]) -> str:
    if not rows:
        return ""
    head = "".join(f'<th scope="col">{column}</th>' for column in columns)
    table = f'<table class="list"><thead><tr>{head}</tr></thead>\n{"".join(rows)}</table>'
    return f'<div class="scroll">{table}</div>\n'
