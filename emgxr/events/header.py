"""Finding the header of a table of events: the line that names the onsets."""

from dataclasses import dataclass, replace

from emgxr.errors import EmgError
from emgxr.events.column_names import KNOWN_NAMES, ONSET_NAMES, time_title
from emgxr.events.table_options import TableOptions
from emgxr.formats.files import File
from emgxr.formats.tables import HEAD, Table, has_numbers, possible_tables
from emgxr.formats.text.cells import Dialect
from emgxr.formats.text.column_titles import seconds_in


@dataclass(frozen=True)
class Sheet(Table):
    """A table in which a line names the onsets."""

    units: tuple[str, ...] = ()  # From a row of them below the header.

    def title(self, k: int) -> tuple[str, str | None]:
        """A column's simple name, and its unit if it has one."""
        name, unit = time_title(self.header[k])
        return name, unit or (self.units[k] if k < len(self.units) else None) or None


def find_sheet(file: File, options: TableOptions) -> Sheet | None:
    """The part of a file that has a column of onsets, if there is one."""
    found = {
        name: _best([replace(t, header=new) for t in tables if (new := options.titled(t.header))])
        for name, tables in possible_tables(file, options.encoding).items()
    }
    sheets = {name: sheet for name, sheet in found.items() if sheet}
    sheets = {name: sheet for name, sheet in sheets.items() if names_onsets(sheet)} or sheets
    if len(sheets) > 1:
        raise EmgError(
            f"{file.name}: the sheets {' and '.join(map(repr, sheets))} may each hold events. "
            "Put all events on one sheet, and save it by itself."
        )
    return next(iter(sheets.values()), None)


def names_onsets(sheet: Sheet) -> bool:
    """Whether a title says "onset", as none in a recording would."""
    return any("onset" in time_title(title)[0] for title in sheet.header)


def _best(tables: list[Table]) -> Sheet | None:
    """The line that best names the onsets. A title above it may mention them too."""
    found = []
    for table in tables:
        names = {time_title(cell)[0] for cell in table.header}
        # "Start time" is one column, and not two that a space parts.
        one_title = table.separator == " " and time_title(" ".join(table.header))[0] in ONSET_NAMES
        if names & set(ONSET_NAMES) and not (has_numbers(table.header) or one_title):
            rank = ("onset" in names, len(names & KNOWN_NAMES), table.separator != " ", table.line)
            found.append((rank, table))
    if not found:
        return None
    best = max(found, key=lambda pair: pair[0])[1]
    return _with_units(Sheet(**vars(next(t for _, t in found if t.header == best.header))))


def _with_units(sheet: Sheet) -> Sheet:
    below = sheet.text[:HEAD].split("\n")[sheet.line : sheet.line + 1]
    cells = [cell.strip("()[]") for cell in Dialect(sheet.separator).split("".join(below))]
    if not any(map(seconds_in, cells)) or has_numbers(cells):
        return sheet
    return replace(sheet, line=sheet.line + 1, units=tuple(cells))
