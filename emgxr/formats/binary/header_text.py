"""Text in the headers of binary files: its encoding, its padding, XML, and channels' names."""

from collections.abc import Iterable
from xml.etree import ElementTree

from emgxr.formats.text.column_titles import unique

# The five bytes that the code page leaves undefined stand for themselves, so that none is lost.
_WESTERN = {k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(0x80, 0xA0)}


def decoded(text: bytes) -> str:
    """Header text, which older programs write in the Western Windows code page."""
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return text.decode("latin-1").translate(_WESTERN)


def trimmed(text: str) -> str:
    return text.partition("\0")[0].strip()


def unique_names(labels: Iterable[str | None]) -> list[str]:
    """Names for channels. As in a text file, a blank one takes its position."""
    return unique([trimmed(label or "") or str(k) for k, label in enumerate(labels, 1)])


def number(text: str | None) -> float:
    """A number as a program wrote it in its user's locale, or 0 where there is none."""
    return float((text or "").strip().replace(",", ".") or 0)


def parse_xml(data: bytes) -> ElementTree.Element:
    text = data.decode("utf-16") if data[:2] in (b"\xff\xfe", b"\xfe\xff") else decoded(data)
    # Entities can make a short text expand without bound, and no recorder declares any.
    if "<!DOCTYPE" in text:
        raise ValueError("its XML declares a document type")
    return ElementTree.fromstring(trimmed(text))
