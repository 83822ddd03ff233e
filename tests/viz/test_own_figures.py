"""Plots go into the user's own axes, in the user's colours, and stay readable."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import emgxr
from emgxr import viz

STUDY, TRUTH = emgxr.simulate(participants=4, duration=6, sampling_rate=1000, truth=True)
MUSCLES = ["gastrocnemius medialis", "gastrocnemius lateralis", "tibialis anterior", "soleus"]
MUSCLES += ["biceps femoris long head", "rectus femoris", "tensor fasciae latae", "gluteus maximus"]
LONG = [f"{side} {name} (surface)" for side in ("Left", "Right") for name in MUSCLES]


@pytest.fixture(autouse=True)
def closed():
    plt.close("all")
    yield
    plt.close("all")


def epochs(study=STUDY):
    return emgxr.epoch(emgxr.rectify(study), {"onset": [1, 2, 3, 4], "label": list("abab")}, 0, 0.1)


PLOTS = {
    "traces": lambda ds, **more: viz.plot_traces(ds.isel(participant=0), **more),
    "spectra": viz.plot_spectra,
    "epochs": lambda ds, **more: viz.plot_epochs(epochs(ds), **more),
    "cube": lambda ds, **more: viz.plot_cube(emgxr.extract_features(ds, "rms"), **more),
}


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_fills_the_given_axes_and_leaves_the_rest_alone(name):
    figure, every = plt.subplots(3)
    every[2].set_title("$x^2$")
    assert PLOTS[name](STUDY, ax=every[0] if name == "cube" else every[:2]) is figure
    assert every[0].has_data() and not every[2].has_data() and every[2].title.get_parse_math()
    assert plt.get_fignums() == [figure.number] and not figure.legends
    with pytest.raises(emgxr.EmgError, match="ax= must hold"):
        PLOTS[name](STUDY, ax=every)


def test_colours_go_by_name_and_events_are_named():
    lines = viz.plot_epochs(epochs(), colors={"b": "red"}).axes[0].lines
    assert lines[1].get_color() == "red" != lines[0].get_color()
    one = STUDY.isel(participant=0)
    axes = viz.plot_traces(one, events=TRUTH.events, colors={"signal": "k", "a": "red"}).axes[0]
    assert axes.lines[0].get_color() == "k"
    own = TRUTH.events[TRUTH.events.participant == "01"].label.tolist()
    assert [(t.get_text(), t.get_color() == "red") for t in axes.texts] == [
        (k, k == "a") for k in own
    ]


@pytest.mark.parametrize("averaged", [False, True])
def test_the_confidence_interval_is_students(averaged):
    cut = epochs()
    axes = viz.plot_epochs(emgxr.average(cut) if averaged else cut, spread="ci").axes[0]
    means = cut.envelope.values[:, cut.label.values == "a", 0, 0].mean(1)
    band = axes.collections[0].get_paths()[0].vertices
    expected = stats.t.interval(0.95, 3, means.mean(), stats.sem(means))
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 0, 1]), expected)


def test_many_windows_do_not_blur_the_rows():
    x = np.array([[1.0], [5.0]]) * (-1) ** np.arange(20_000)
    cube = emgxr.extract_features(emgxr.from_array(x, 1000), "rms", window=0.01)
    (image,) = viz.plot_cube(cube).axes[0].images
    assert image.get_interpolation() == "nearest"
    np.testing.assert_allclose(image.get_array(), np.broadcast_to([[1], [5]], (2, 800)))


@pytest.mark.parametrize("name", PLOTS)
def test_sixteen_long_names_are_whole_and_apart(name):
    study = emgxr.simulate(participants=2, channels=16, duration=5, sampling_rate=1000)
    figure = PLOTS[name](study.assign_coords(channel=LONG))
    figure.draw_without_rendering()
    texts = [t for t in figure.findobj(plt.Text) if " ".join(t.get_text().split()) in LONG]
    boxes = [text.get_window_extent() for text in texts if text.get_visible()]
    assert len(boxes) == 16
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
