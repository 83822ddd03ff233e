"""MegaWin's MATLAB export: a struct for each block of samples, beside the channels' names."""

import re
from typing import Any

from emgxr.formats.binary import faults
from emgxr.formats.binary.arrays.series import Reading, Series, Source
from emgxr.formats.binary.arrays.tree import Numbers, scalar, texts
from emgxr.formats.binary.segments import unbroken
from emgxr.formats.files import File


def _blocks(root: dict[str, Any]) -> list[dict[str, Any]]:
    numbers = sorted(int(name[9:]) for name in root if re.fullmatch(r"datablock[1-9]\d*", name))
    blocks = (root[f"datablock{number}"] for number in numbers)
    return [b for b in blocks if isinstance(b, dict) and isinstance(b.get("data"), Numbers)]


def is_megawin(root: dict[str, Any]) -> bool:
    count, blocks = len(texts(root.get("sources"))), _blocks(root)
    fits = all(block["data"].shape[1:] == (count,) for block in blocks)
    return bool(blocks and fits and scalar(root.get("sampfreq")))


def understand(file: File, root: dict[str, Any], asked: float | None) -> list[Reading]:
    rate = faults.checked_rate(file, "MegaWin", scalar(root["sampfreq"]) or 0)
    muscles = texts(root["sources"])
    sides, units = (_each(root.get(name), len(muscles)) for name in ("sideinfo", "units"))
    names = [
        f"{muscle} {side}".strip() if muscles.count(muscle) > 1 else muscle
        for muscle, side in zip(muscles, sides, strict=True)
    ]
    readings = []
    for block in _blocks(root):
        source, runs = Source.of(block["data"], 0, 1), unbroken(block["data"].shape[0])
        series = [Series(name, source, k, runs, rate, units[k]) for k, name in enumerate(names)]
        readings.append(Reading("MegaWin", series, scalar(block.get("firstsampletime")) or 0.0))
    return readings


def _each(node: Any, count: int) -> list[str]:
    found = texts(node)
    return found * (count // len(found)) if len(found) in (1, count) else [""] * count
