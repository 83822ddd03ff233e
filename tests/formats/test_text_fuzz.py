"""Any bytes give a recording that reads to its stated length, or our own error."""

import os
import random
import warnings

import pytest

from emgxr.errors import EmgError, EmgWarning
from emgxr.formats.text import decoding
from tests.formats.test_text_dialects import SPELLINGS
from tests.formats.test_text_time import FORMS, JITTER, X
from tests.formats.test_text_vendors import EXPORTS
from tests.formats.text_helpers import lines, opened

ROUNDS = int(os.environ.get("EMGXR_FUZZ_ROUNDS", "150"))
SPLINTERS = [
    *(bytes([code]) for code in b',;\t \n\r"#%-.:=0\0\xff'),
    *(word.encode() for word in ("1e308", "-1e308", "1e-320", "nan", "9" * 30, "Time", "mask_a")),
    *(word.encode() for word in ("\n\n", "٣", "²", "12:00", "0 Hz", "Devices\n", "Interval=\t")),
]


def seeds():
    stamps = [(name, column) for name, column, _ in FORMS.values()]
    stamps += [("Time", column) for column in JITTER.values()]
    timed = [[f"{name},a", *lines(column[:300], X[:300])] for name, column in stamps]
    for content in [*SPELLINGS.values(), *(text for text, _ in EXPORTS.values()), *timed]:
        content = "\n".join(content) if isinstance(content, list) else content
        yield content if isinstance(content, bytes) else content.encode()


def mutated(data, chance):
    data = data[: chance.choice([40, 150, 600, 3000, 20_000])]
    for _ in range(chance.choice([1, 1, 2, 5, 20])):
        at = chance.randint(0, min(len(data), chance.choice([60, 400, len(data)])))
        splinter = chance.choice([*SPLINTERS, b"", b"", chance.randbytes(3), data[at : at + 90]])
        data = data[:at] + splinter + data[at + chance.choice([0, 1, 1, 4, 30]) :]
    return data


def read_all(recording):
    for pick, channel in list(enumerate(recording.channels))[:3]:
        length = min(channel.length, 50_000)
        assert recording.stretch([pick], 0, length)().values.shape == (1, length)
        assert channel.rate is None or 0 < channel.rate < float("inf")
    recording.events()


@pytest.mark.parametrize("block", [2**19, 256])
def test_damaged_files_give_a_recording_or_our_own_error(tmp_path, monkeypatch, block):
    monkeypatch.setattr(decoding, "BLOCK", block)
    chance, originals, read = random.Random(block + ROUNDS), list(seeds()), 0
    for _ in range(ROUNDS):
        data = mutated(chance.choice(originals), chance)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EmgWarning)
            try:
                read_all(opened(tmp_path, data, chance.choice([None, 1000.0])))
                read += 1
            except EmgError as error:
                assert str(error).startswith("x.csv")
    assert read > ROUNDS / 10


@pytest.mark.parametrize(
    "above",
    ['"' * 10**5, "fs" + " " * 1990 + "x", "units" + "\t" * 10**5, "-" * 10**5 + "!"],
    ids=len,
)
def test_lines_that_could_make_a_pattern_backtrack_are_passed_over(tmp_path, above):
    assert opened(tmp_path, f"{above}\n{SPELLINGS['plain']}").channels[0].rate == 1000
