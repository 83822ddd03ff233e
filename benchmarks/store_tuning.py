"""The measurements behind a store's codec and the size of a chunk.

    python benchmarks/store_tuning.py

The samples are simulated and rounded to six decimals, as they would be in a CSV file. The stores
take 3 GB of temporary disk.
"""

import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import xarray as xr
from harness import hardware, race
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

import emgxr
from emgxr.storage import zarr_store

ROUNDS = 7
CODECS = {
    "none": (),
    "lz4": (BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle"),),
    "lz4, shuffled": (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),),
    "zstd, shuffled": (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),),
    "zstd": (ZstdCodec(level=1),),
}


def write(study: xr.Dataset, codecs: tuple, store: Path) -> None:
    with patch.object(zarr_store, "SAMPLE_CODECS", (*codecs, Crc32cCodec())):
        emgxr.save(study, store, overwrite=True)


def main() -> None:
    print(hardware())
    study = emgxr.simulate(participants=1, channels=8, duration=2100).round(6).persist()
    cases = {name: (study, codecs) for name, codecs in CODECS.items()} | {
        f"2^{power} values a chunk": (study.chunk(time=2**power // 8), CODECS["lz4"])
        for power in range(18, 24)
    }
    with tempfile.TemporaryDirectory() as folder:
        stores = {name: Path(folder, f"{k}.zarr") for k, name in enumerate(cases)}
        writing = race({name: partial(write, *cases[name], stores[name]) for name in cases}, 3)
        loaded = {name: emgxr.load(store) for name, store in stores.items()}
        reading = race({name: ds.signal.max().compute for name, ds in loaded.items()}, ROUNDS)
        cubes = {n: emgxr.extract_features(emgxr.clean(ds, mains=50)) for n, ds in loaded.items()}
        running = race({name: cube.compute for name, cube in cubes.items()}, ROUNDS)
        print(f"{'Each sample':<24}{'bytes':>8}{'write ns':>10}{'read ns':>10}{'cube ns':>10}")
        count = study.signal.size
        for name, store in stores.items():
            size = sum(file.stat().st_size for file in (store / "signal").rglob("*"))
            times = (f"{1e9 * each[name] / count:>10.1f}" for each in (writing, reading, running))
            print(f"{name:<24}{size / count:>8.2f}", *times, sep="")


if __name__ == "__main__":
    main()
