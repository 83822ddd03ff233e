"""`export`."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from emgxr import progress, schema
from emgxr.chunks.computing import compute
from emgxr.errors import EmgError, check_choice, check_flag, listing, warn
from emgxr.exports import bids, edf, text
from emgxr.exports.recordings import Recording, exported, fitted_labels, recordings_of, table_of
from emgxr.record.operations import operation
from emgxr.storage.contents import provenance
from emgxr.storage.folders import check_names, drafting_folder
from emgxr.storage.outputs import Place
from emgxr.storage.save_load import writing_to
from emgxr.storage.table_files import computed

FORMATS = ("csv", "sto", "edf", "bids")
# What Windows allows in no name, and the names that it keeps for devices.
_UNFIT = re.compile(r'(?i)[<>:"/\\|?*\x00-\x1f]|^[. ]|[. ]$')
_DEVICE = re.compile(r"(?i)^(aux|con|nul|prn|com\d|lpt\d)(?=\.|$)")


@operation("Loading and saving", lazy=False)
def export(
    ds: xr.Dataset,
    folder: str | Path,
    format: str,
    *,
    events: Any = None,
    on: str | None = None,
    bits: int = 16,
    metadata: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write one file a recording, for another program or for sharing.

    `format` is "csv", "sto" (OpenSim), "edf" (EDF+) or "bids" (a BIDS-EMG dataset). A file holds
    the envelope if the study has one and else the signal, unless `on` says which, and then the
    aux variables.

    - `events` takes what `epoch` takes. They become EDF+ annotations, or a table beside each file.
    - `bits` is 16 for EDF, or 24 for BDF, whose steps are 256 times finer.
    - `metadata` fills in BIDS fields, as in ``{"EMGReference": "Bipolar", "Authors": [...]}``.

    Nothing appears in `folder` until every file is written. ``overwrite=True`` replaces the files
    of an earlier export, and never any other file.

    >>> import emgxr, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     emgxr.export(emgxr.simulate(duration=2), folder, "sto")
    ...     sorted(path.name for path in pathlib.Path(folder).glob("*.sto"))
    ['01.sto', '02.sto', '03.sto']
    """
    if isinstance(ds, xr.Dataset) and "percent" in ds.dims:
        raise EmgError('export writes recordings in time. For cycles, use save(ds, "cycles.csv").')
    on, format = schema.target(ds, on), check_choice("format", format, FORMATS)
    metadata, place = _checked(format, bits, metadata), Place.of(folder)
    table, ds = table_of(ds, events), exported(ds, on)
    recordings = recordings_of(ds, on, table)
    suffix = format if format in ("csv", "sto") else "edf" if bits == 16 else "bdf"
    if format == "bids":
        names = [f"{stem}_emg.{suffix}" for stem in bids.stems(recordings, metadata)]
    else:
        paths = ("/".join(labels.values()) for labels in fitted_labels(recordings, _file_name))
        names = [f"{path or 'recording'}.{suffix}" for path in paths]
    record = {name: value for name, value in provenance(ds).items() if name != "emgxr_format"}
    with writing_to(place):
        check_names(place, names, check_flag("overwrite", overwrite))
        with drafting_folder(place, overwrite, suffix) as root:
            # The coords that are still lazy play no part, but for the files that were skipped.
            unused = [name for name, c in ds.coords.items() if c.chunks and name != "error"]
            samples = computed(
                ds.drop_vars(unused), root.parent, lambda *lazy: compute("Computing", *lazy)
            )
            named = dict(zip(names, recordings, strict=True))
            written = {}
            for name, recording in progress.track(named.items(), len(named), "Writing"):
                recording = recording.with_samples(samples)
                if found := _write(ds, recording, root / name, format, bits, metadata, record):
                    written[name] = found
            if not written:
                raise EmgError("No recording of this study holds samples, so none was exported.")
            if format == "bids":
                bids.write_dataset(ds, {n: named[n] for n in written}, root, place.name, metadata)
    _tell_of_changes(named, written, format)


def _checked(format: str, bits: int, metadata: Mapping[str, Any] | None) -> dict[str, Any]:
    if bits not in (16, 24) or not isinstance(bits, int):
        raise EmgError(f"bits={bits!r} is not allowed. Give 16 for EDF, or 24 for BDF.")
    if bits != 16 and format in ("csv", "sto"):
        raise EmgError(
            f'bits={bits} has no effect on format="{format}", which is text. Leave it out.'
        )
    if metadata is not None and format != "bids":
        raise EmgError('metadata= fills in BIDS fields. Give format="bids", or leave it out.')
    try:
        return json.loads(json.dumps(dict(metadata or {}), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise EmgError(
            f"metadata= cannot be written as JSON ({error}). Give BIDS fields with text, numbers "
            'or lists, as in {"EMGReference": "Bipolar"}.'
        ) from None


def _file_name(label: str) -> str:
    return _DEVICE.sub(r"\1_", _UNFIT.sub("_", label))


def _write(
    ds: xr.Dataset,
    recording: Recording,
    path: Path,
    format: str,
    bits: int,
    metadata: dict[str, Any],
    record: dict[str, Any],
) -> edf.Written | None:
    """One recording's files, unless it proved unreadable or empty."""
    assert recording.samples is not None
    if "error" in recording.samples.coords and recording.samples["error"].values.astype(bool).any():
        return None
    path.parent.mkdir(parents=True, exist_ok=True)
    if format in ("csv", "sto"):
        (text.write_csv if format == "csv" else text.write_sto)(recording, path, record)
        text.write_events(recording, path)
        return edf.Written({})
    written = edf.write_edf(recording, path, bits)
    if written.labels and format == "bids":
        stem = path.with_name(path.stem.removesuffix("_emg"))
        bids.write_sidecars(ds, recording, written, stem, metadata)
    return written if written.labels else None


def _tell_of_changes(
    named: dict[str, Recording], written: dict[str, edf.Written], format: str
) -> None:
    if left_out := [name for name in named if name not in written]:
        warn(f"Not exported, as they could not be read or hold no samples: {listing(left_out, 3)}.")
    if gappy := [name for name, one in written.items() if one.has_gaps]:
        warn(
            f"EDF cannot hold missing samples, so those in {listing(gappy, 3)} are written as 0 "
            f'and annotated "{edf.MISSING}". emgxr reads them as missing again, but other programs '
            'may not. Use fill_gaps first, or format="csv".'
        )
    signals = next(iter(named.values())).signals
    pairs = zip(signals, edf.labels_of(signals), strict=True)
    renamed = [f'"{signal.name}" is "{label}"' for signal, label in pairs if signal.name != label]
    if renamed and format in ("edf", "bids"):
        warn(
            f"EDF's names have at most 16 ASCII characters, so {listing(renamed, 4)}. To choose "
            "others, rename the channels first."
        )
