"""Now in `source`."""

from emgxr.chunks.source import from_user_array as wrap

__all__ = ["wrap"]
