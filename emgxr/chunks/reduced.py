"""Now in `row_statistics`."""

from emgxr.chunks.row_statistics import gathered, texts_from, values_from

__all__ = ["gathered", "texts_from", "values_from"]
