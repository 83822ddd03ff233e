"""Labels as they come back from a table."""

import unicodedata
from typing import Any

import pandas as pd


def as_label(value: Any) -> str:
    """A cell as text. Whole numbers lose the ".0" that a column with gaps gives them."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if pd.isna(value) is True else str(value).strip()


def loose_label(label: str) -> str:
    """A label without what BIDS adds to it and spreadsheets take from it."""
    bare = unicodedata.normalize("NFC", label).casefold().removeprefix("sub-")
    return bare.lstrip("0") or "0" if bare.isdigit() else bare
