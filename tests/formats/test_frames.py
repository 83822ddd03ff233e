"""Reading lanes out of records, against indexing the whole array."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emgxr.formats.binary import frames
from emgxr.formats.files import File


@given(
    word=st.sampled_from(["<i2", ">f4", "int24"]),
    each=st.integers(1, 7),
    interleaved=st.booleans(),
    start=st.integers(0, 70),
    size=st.integers(1, 70),
    batch=st.sampled_from([1, 100, 2**22]),
)
def test_any_stretch_is_what_was_stored(tmp_path, word, each, interleaved, start, size, batch):
    top = 2**23 if word == "int24" else 2**15
    expected = np.random.default_rng(each).integers(-top, top, (3, 9 * each))
    records = expected.reshape(3, 9, each).transpose((1, 2, 0) if interleaved else (1, 0, 2))
    if word == "int24":
        data = b"".join(int(k).to_bytes(3, "little", signed=True) for k in records.flat)
    else:
        data = records.astype(word).tobytes()
    (tmp_path / "a").write_bytes(b"x" + data)
    places = [(k, each, 3) if interleaved else (k * each, each, 1) for k in (2, 0)]
    stored = frames.Frames(File.at(tmp_path / "a"), 1, 3 * each, word, 9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "BATCH_BYTES", batch)
        found = stored.read([frames.Lane(*at, 5, 0.1) for at in places], start, start + size)
    np.testing.assert_array_equal(found, (expected[[2, 0], start : start + size] - 5) * 0.1)
