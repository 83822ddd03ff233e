"""Formats that may hold EMG but are not read, and the way out of each."""

_IN_PYTHON = "Load it with {}, and give the samples to emgxr.from_array"
_FORMATS = {
    ".json .jsonl .ndjson": ("JSON", _IN_PYTHON.format("Python's json or pandas.read_json")),
    ".xml": ("XML", "Export the recording as CSV"),
    ".adicht .adidat": ("LabChart's own format", "Export it from LabChart as text, MATLAB or EDF"),
    ".smrx": ("Spike2's 64-bit format", "Export it from Spike2 as .smr or MATLAB"),
    ".cfs": ("CED Signal's own format", "Export it from Signal as MATLAB"),
    ".otb .otb4": ("this OT Bioelettronica format", "Export it from OTBioLab as MATLAB"),
    ".shpf .delsys": ("Trigno Discover's own format", "Export it from Trigno Discover as CSV"),
    ".qtm": ("Qualisys's own format", "Export it from QTM as C3D"),
    ".tdf .mdx": ("BTS's own format", "Export it as .emt or C3D"),
    ".anb": ("Motion Analysis's binary format", "Export it from Cortex as .anc or C3D"),
    ".tdms .tdm": ("LabVIEW's TDMS", _IN_PYTHON.format("npTDMS")),
    ".daq": ("MATLAB's DAQ format", "Read it in MATLAB with daqread, and save it as .mat"),
    ".nwb": ("Neurodata Without Borders", _IN_PYTHON.format("PyNWB")),
    ".gdf .cnt .mff": ("this EEG format", "Convert it to EDF or FIF with MNE"),
    ".abf .ncs .nev .ns2 .ns3 .ns4 .ns5 .ns6 .pl2 .plx .rhd .rhs .sev .tsq .wcp": (
        "this electrophysiology format",
        _IN_PYTHON.format("neo"),
    ),
    ".pkl .pickle .joblib .pt": (
        "Python's pickles, which can run code",
        "If you trust it, load it yourself and give the samples to emgxr.from_array",
    ),
    ".feather .arrow": ("Arrow files", "Save the table as Parquet or CSV"),
    ".rds .rda .rdata": ("R's data files", "Write the table as CSV in R"),
    ".sav .dta .sas7bdat .xlsb .numbers": ("this program's own tables", "Save the table as CSV"),
    ".db .sqlite .mdb .accdb": ("databases", "Export each recording as CSV"),
    ".mp3 .m4a .ogg .flac .aif .aiff": ("this audio format", "Convert it to WAV"),
    ".zip": ("archives as files", 'Unpack it, or open it as the URL "zip://::NAME.zip"'),
    ".7z .rar .tar .tgz .bz2 .xz .zst": ("archives as files", "Unpack it first"),
}
_OF_SUFFIX = {suffix: known for suffixes, known in _FORMATS.items() for suffix in suffixes.split()}


def way_out(suffix: str) -> str | None:
    """Two sentences, less the last full stop, that name a format and say how to get at its data."""
    known = _OF_SUFFIX.get(suffix)
    return known and f"emgxr does not read {known[0]} ({suffix}). {known[1]}"
