"""Where the electrodes of OT Bioelettronica's grids lie, by the code printed on each.

A code gives the series, the spacing, and the rows and columns: GR08MM1305 is 13 × 5 at 8 mm.
Grids are drawn as OTBioLab+ shows them at 180°. Turning one over changes no distance.
"""

import re
from collections.abc import Callable

Place = tuple[int, int]


def _winding(rows: int, columns: int) -> list[Place]:
    """Down one column and up the next."""
    return [(rows - 1 - r if c % 2 else r, c) for c in range(columns) for r in range(rows)]


def _upwards(rows: int, columns: int) -> list[Place]:
    return [(r, c) for c in range(columns) for r in reversed(range(rows))]


def _downwards_from_the_right(rows: int, columns: int) -> list[Place]:
    return [(r, c) for c in reversed(range(columns)) for r in range(rows)]


def _downwards(rows: int, columns: int) -> list[Place]:
    return [(r, c) for c in range(columns) for r in range(rows)]


# Codes of one shape can differ in their wiring, so an unknown one is never guessed.
_WIRING: dict[str, Callable[[int, int], list[Place]]] = {
    "GR04MM1305": _winding,
    "GR08MM1305": _winding,
    "GR10MM0808": _upwards,
    "HD04MM1305": _downwards_from_the_right,
    "HD08MM1305": _downwards_from_the_right,
    "HD05MM0804": _downwards,
    "HD10MM0804": _downwards,
    "HD10MM0808": _upwards,
}
CODES = tuple(_WIRING)


def code_in(text: str) -> str | None:
    """The grid code in a channel's name, whether or not its wiring is known."""
    found = re.search(r"(?<![A-Z0-9])(?:GR|HD)\d{2,3}M[ML]\d{4}(?!\d)", text.upper())
    return found[0] if found else None


def places(code: str) -> list[Place] | None:
    """The row and column, from 0, of each channel in the connector's order.

    >>> places("GR08MM1305")[11:14]
    [(12, 0), (12, 1), (11, 1)]
    """
    if not (wiring := _WIRING.get(code.upper())):
        return None
    every = wiring(int(code[-4:-2]), int(code[-2:]))
    # 13 × 5 is one place more than the connector has, and the first corner is empty.
    return every[len(every) % 2 :]


def spacing(code: str) -> float:
    """Millimetres between neighbours, for one of `CODES`."""
    return float(code[2:4])
