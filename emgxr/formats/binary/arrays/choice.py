"""Which of a file's arrays hold the recording."""

import re
from collections.abc import Callable

from emgxr.formats.binary.arrays.candidates import RATES, VAGUE_RATES, Block, is_alone
from emgxr.formats.binary.arrays.tree import shown
from emgxr.formats.channel_names import says_emg, says_muscle, says_other

# Ninapro's files hold these beside "emg".
NINAPRO = {"glove", "inclin", "repetition", "rerepetition", "restimulus", "stimulus"}
_PROCESSED = re.compile(r"env|filt|norm|rect(?!us|_?fem)|rms|smooth", re.IGNORECASE)


def _is_named(block: Block, name: str) -> bool:
    """Whether a name or label says raw EMG. A single channel may be named for its muscle."""
    if not block.is_vector:
        return (says_emg(name) and not _PROCESSED.search(name)) or any(map(says_emg, block.labels))
    return any(says_emg(text) or says_muscle(text) for text in (name, *block.labels))


def has_own_rate(block: Block, blocks: list[Block]) -> bool:
    alone = is_alone(block, blocks)
    found = block.fields(RATES | VAGUE_RATES | {"interval"})
    return any(marked or (level == 0 and alone) for _, level, marked in found)


def is_settled(chosen: list[Block], blocks: list[Block]) -> bool:
    """One array is a recording. So are vectors of one length, or that each state their rate."""
    if len(chosen) == 1:
        return not chosen[0].unsure
    if not all(block.is_vector for block in chosen):
        return False
    alike = len({block.length for block in chosen}) == 1
    return alike or all(has_own_rate(block, blocks) for block in chosen)


def choose(blocks: list[Block]) -> list[Block]:
    """Narrow the blocks by each sign in turn. A sign that none shows narrows nothing."""

    def narrowed(some: list[Block], sign: Callable[[Block], object]) -> list[Block]:
        return list(filter(sign, some)) or some

    chosen = narrowed(blocks, lambda b: b.leaf not in NINAPRO and not says_other(b.leaf))
    longest = max(block.length for block in chosen)
    signs: list[Callable[[Block], object]] = [
        lambda b: b.leaf == "SIG",
        lambda b: says_emg(shown(b.path[:-1])) or _is_named(b, b.leaf),
        lambda b: b.leaf.lower() == "emg",
        lambda b: b.length >= longest / 20,
        lambda b: b.labels,
    ]
    for sign in signs:
        if not is_settled(chosen, blocks):
            chosen = narrowed(chosen, sign)
    matrices = [block for block in chosen if not block.is_vector]
    lone = len(matrices) == 1 and all(block.length == matrices[0].length for block in chosen)
    return (
        matrices
        if lone and not any(_is_named(b, b.leaf) for b in chosen if b.is_vector)
        else chosen
    )
