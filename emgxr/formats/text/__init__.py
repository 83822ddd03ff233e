"""One reader for every table of samples: delimited text, workbooks, and columns of numbers."""

from emgxr.formats.text.columns import open_columns
from emgxr.formats.text.opening import SUFFIXES, open_text
from emgxr.formats.text.timing import time_axis
from emgxr.formats.text.workbook import WORKBOOK_SUFFIXES, open_workbook

__all__ = [
    "SUFFIXES",
    "WORKBOOK_SUFFIXES",
    "open_columns",
    "open_text",
    "open_workbook",
    "time_axis",
]
