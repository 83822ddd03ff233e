"""MegaWin's ASCII export: sections such as [SOURCE NAMES] and [MARKERS], and then [DATA]."""

import re

from emgxr.formats.recording import Event
from emgxr.formats.text.dialect import Sniff
from emgxr.formats.text.header import FIGURE, Column, Header

BEGINNING = r"\A\W{0,4}MegaWin ASCII"
DATA = r'"?\[DATA\]"?[,;\t ]*'
_SECTION = r'"?\[[A-Z][A-Z _]*\]"?[,;\t ]*'


def describe_megawin(header: Header, sniff: Sniff) -> None:
    sections = _sections(sniff.above)
    facts = dict(line.split("=", 1) for line in sections["DEFINITIONS"] if "=" in line)
    count = int(facts["ChannelCount"])
    if not 0 < count <= sniff.width:
        raise ValueError("The rows lack some channels.")
    names, sides, units = (
        (sections.get(title, []) + [""] * count)[:count]
        for title in ("SOURCE NAMES", "SIDE INFO", "UNITS")
    )
    # A row begins with a tab, or with its time.
    header.columns = [Column(role="text") for _ in range(sniff.width - count)]
    for name, side, unit in zip(names, sides, units, strict=True):
        title = f"{name} {side}".strip() if name and names.count(name) > 1 else name
        header.columns.append(Column(title, unit or None, role="channel"))
    header.rate, header.ending = _number(facts["SamplingFreq"]), _SECTION
    header.start = _number(facts.get("FirstSampleTime") or "0")
    marks = (re.fullmatch(rf"{FIGURE}\s*(.*)", line) for line in sections.get("MARKERS", []))
    header.events = [
        Event(_number(mark[1]) - header.start, 0.0, mark[2] or "marker")
        for mark in filter(None, marks)
    ]


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _sections(lines: list[str]) -> dict[str, list[str]]:
    sections: dict[str, list[str]] = {}
    current: list[str] = []
    for line in lines:
        text = line.strip(' \t,;"')
        if re.fullmatch(_SECTION, text):
            current = sections.setdefault(text.strip("[]"), [])
        else:
            current.append(text)
    return sections
