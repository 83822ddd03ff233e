"""The viewer's redraw on one minute, and the memory of plotting 12 hours.

    python benchmarks/viewing.py [--quick]

A redraw is timed in headless Chromium, from entering a setting until the new lines are painted.
"""

import argparse
import io
import json
import statistics
import sys
import tempfile
from pathlib import Path

import pandas as pd
from harness import hardware, in_new_process, peak_gb, report, timed

import emgxr
import emgxr.viz

sys.path.insert(0, str(Path(__file__).parents[1]))

CHANGES = {"Low (Hz)": [30, 20], "Window (s)": [0.1, 0.05]}
PAINTED = "() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


def one_minute(folder: str) -> None:
    study = emgxr.simulate(participants=1, channels=8, duration=60, missing=0.01)
    table = pd.DataFrame(study.signal.values[0].T.round(6), columns=study.channel.values)
    table.set_index(study.time.values).to_csv(Path(folder, "01.csv"), index_label="Time")


def redraws(rounds: int) -> None:
    from tests.viz.browser import CHROMIUM, Tab, chromium

    if not CHROMIUM:
        print("There is no chromium on PATH, so redraws were not timed.")
        return

    def change(label: str, value: float, kind: str) -> None:
        with tab.redrawing(f"{kind}:smoothed"):
            tab.type(label, value)
        tab.page.evaluate(PAINTED)

    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        one_minute(folder)
        with emgxr.view(emgxr.open_study(folder)) as viewer:
            tab = Tab(browser, viewer.url)
            for kind, caption in {"traces": "least and greatest", "spectra": "Welch"}.items():
                tab.page.get_by_role("button", name=kind.capitalize()).click()
                tab.says(caption)
                for label, values in CHANGES.items():
                    times = [
                        timed(lambda: change(label, value, kind))[0]  # noqa: B023
                        for value in values * rounds
                    ]
                    what = f"Redraw of {kind} on one minute, after a change of {label}"
                    report(what, statistics.median(times), "s", most=1)


def plot(hours: float) -> dict[str, float]:
    """Clean and draw two channels at 2 kHz."""
    study = emgxr.simulate(participants=1, duration=3600 * hours, interval=60, spikes=0.001)
    cleaned = emgxr.clean(study, mains=50)
    took, _ = timed(lambda: emgxr.viz.plot_traces(cleaned, raw=study).savefig(io.BytesIO()))
    return {"seconds": took, "peak": peak_gb(), "size": study.signal.nbytes / 1e9}


def zoom(hours: float) -> None:
    from emgxr.viz.viewer.drawing import Request, view_of
    from emgxr.viz.viewer.sources import STAGES, StudySource

    source = StudySource(emgxr.simulate(participants=1, duration=3600 * hours, interval=60))
    second = 1800 * hours, 1800 * hours + 1
    asked = Request({"participant": 0}, [0, 1], source.settings, STAGES, second)
    times = [timed(lambda: view_of(source, asked))[0] for _ in range(3)]
    report(f"Zoom to one second of {hours:g} hours, every stage", min(times), "s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--plot", type=float, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.plot:
        print(json.dumps(plot(given.plot)))
        return
    print(hardware())
    redraws(1 if given.quick else 3)
    short, long = (0.5, 1.5) if given.quick else (3, 12)
    zoom(long)
    runs = {hours: in_new_process(__file__, "--plot", hours) for hours in (short, long)}
    for hours, run in runs.items():
        what = f"Clean and plot {hours:g} hours × 2 channels ({run['size']:.2f} GB)"
        report(what, run["seconds"], "s")
        report("    peak memory", run["peak"], "GB")
    growth = runs[long]["peak"] / runs[short]["peak"]
    report(f"Memory at {long:g} hours over that at {short:g}", growth, "×", most=1.5)


if __name__ == "__main__":
    main()
