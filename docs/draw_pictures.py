"""Draws the manual's pictures from the public examples: python -m docs.draw_pictures"""

import io
from pathlib import Path

import matplotlib.pyplot as plt

import emgxr
from docs.run_notebooks import small_png
from tests.viz.browser import Tab, chromium

PICTURES = Path(__file__).with_name("pictures")
PLATES = {"Plate1_vertical": "left", "Plate2_vertical": "right"}


def overview() -> bytes:
    """A muscle in walking, and the figure of the tutorial on facial EMG."""
    figure = plt.figure(figsize=(11, 3.3), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(2, 3))

    walk = emgxr.open_study(emgxr.example("gait"), channels={"RSOL": "soleus"})
    emgxr.viz.plot_traces(emgxr.clean(walk), ax=left.subplots())
    left.suptitle("A calf muscle in walking")

    faces = {6: "angry", 7: "happy", 8: "neutral"}
    study = emgxr.open_study(
        emgxr.example("mimicry"),
        sampling_rate=100,
        channels={4: "Smiling (zygomaticus)", 5: "Frowning (corrugator)"},
        aux=faces,
        envelope=True,
    )
    study = emgxr.smooth(study, "boxcar", window=0.25)
    epochs = emgxr.epoch(study, {"names": list(faces.values()), "edge": "falling"}, -2, 6)
    relative = emgxr.baseline(emgxr.reject(epochs, baseline_sd=3), -2, 0, "ratio")
    colors = {"angry": "crimson", "happy": "royalblue", "neutral": "grey"}
    panels = right.subplots(1, 2)
    emgxr.viz.plot_epochs(relative, colors=colors, ax=panels)
    panels[0].get_legend().set_frame_on(True)
    right.suptitle("37 people see a face (smoothed mean ± standard error)")

    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=130)
    return drawn.getvalue()


def viewer() -> bytes:
    walk = emgxr.open_study(emgxr.example("gait"), aux=PLATES)
    with chromium() as browser, emgxr.view(walk, events={"names": [*PLATES.values()]}) as shown:
        tab = Tab(browser, shown.url)
        tab.says("samples")
        with tab.redrawing("traces:burst"):
            tab.page.get_by_label("bursts").check()
        tab.page.wait_for_timeout(1000)  # The data have come, but are not painted yet.
        return tab.page.screenshot()


if __name__ == "__main__":
    for draw in (overview, viewer):
        (PICTURES / f"{draw.__name__}.png").write_bytes(small_png(draw()))
