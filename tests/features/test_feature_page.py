"""The tables of docs/features.md come from the feature records. Run this file to rewrite them."""

import re
from pathlib import Path

from emgxr.features.definitions import FEATURES, RESPONSES
from emgxr.features.gestures import GESTURES, NAMED, family_of

PAGE = Path(__file__).parents[2] / "docs" / "features.md"
TABLES = {
    "time": [record for record in FEATURES.values() if record.domain == "time"],
    "spectral": [record for record in FEATURES.values() if record.domain == "spectral"],
    "responses": list(RESPONSES.values()),
    "gestures": [record for record in GESTURES.values() if record.domain == "time"],
    "powers": [record for record in GESTURES.values() if record.domain == "spectral"],
}
MARKED = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def cells(record):
    other = record.emgflow
    form = "" if other is None else other.formula
    if other is not None and other.unit:
        form += f", in {other.unit.format(u='u')}"
    unit = record.unit.replace("√({u})", "√u").replace("({u})³", "u³").format(u="u")
    return [f"`{record.name}`", record.long_name, record.formula, unit, form]


def table(records):
    width = 5 if any(record.emgflow for record in records) else 4
    head = ["Name", "Long name", "Formula", "Unit", '`"emgflow"`, where it differs']
    lines = ["| " + " | ".join(row[:width]) + " |\n" for row in [head, *map(cells, records)]]
    return "".join(["\n", lines[0], "|---" * width + "|\n", *lines[1:], "\n"])


def current(text):
    return MARKED.sub(lambda found: found[1] + table(TABLES[found[2]]) + found[3], text)


def test_the_reference_page_shows_every_record_as_it_is():
    text = PAGE.read_text("utf-8")
    assert {found[2] for found in MARKED.finditer(text)} == TABLES.keys()
    assert text == current(text), "docs/features.md is stale: run this file"


def test_the_page_maps_each_of_libemgs_names_once_and_to_features_that_exist():
    rows = re.findall(r"^\| ([A-Z][A-Z0-9, ]+) \|(.*?)\|", PAGE.read_text("utf-8"), re.MULTILINE)
    theirs = [name for names, _ in rows for name in names.split(", ")]
    assert len(theirs) == len(set(theirs)) == 50
    ours = {name for _, cell in rows for name in re.findall(r"`(\w+)`", cell)}
    assert {family_of(name) for name in ours} <= NAMED.keys()


if __name__ == "__main__":
    PAGE.write_text(current(PAGE.read_text("utf-8")), "utf-8", newline="\n")
