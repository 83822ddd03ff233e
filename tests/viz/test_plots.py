"""What the Matplotlib figures hold."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import welch

import emgxr
from emgxr import viz
from emgxr.chunks.pixels import to_pixels

pytest.importorskip("matplotlib").use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

NOISE = np.random.default_rng(0).normal(size=(3, 2, 6000))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(axes, label):
    (found,) = [one for one in axes.lines if one.get_label() == label]
    return found.get_xydata().T


def marked(axes, label):
    """From when to when each mark of a kind lies."""
    paths = [p for one in axes.collections if one.get_label() == label for p in one.get_paths()]
    return np.array([[p.vertices[:, 0].min(), p.vertices[:, 0].max()] for p in paths])


@given(st.data(), st.integers(2, 60), st.integers(1, 70))
def test_pixels_hold_their_extremes_and_counts_on_any_chunks(data, size, pixels):
    rng = np.random.default_rng(size)
    x, valid = rng.normal(size=(2, 1, size)), rng.random((2, 1, size)) > 0.3
    x[rng.random(x.shape) < data.draw(st.sampled_from([0, 0.2, 0.9]))] = np.nan
    lengths = [size, data.draw(st.integers(1, size))]
    x[1, :, lengths[1] :] = np.nan
    cuts = sorted({0, size, *data.draw(st.lists(st.integers(0, size), max_size=12))})
    ds = emgxr.from_array(x, 1).assign_coords(duration=("participant", np.array(lengths, float)))
    ds = ds.assign(valid=(ds.signal.dims, valid)).chunk(time=tuple(np.diff(cuts).tolist()))
    found = to_pixels(ds, "signal", pixels).values
    count = min(pixels, size)
    for row, k in itertools.product(range(2), range(count)):
        own = slice(k * size // count, min((k + 1) * size // count, lengths[row]))
        part = pd.Series(x[row, 0, own])
        replaced = (part.notna() & ~valid[row, 0, own]).sum()
        expected = [part.min(), part.max(), part.isna().sum(), replaced]
        np.testing.assert_array_equal(found[row, 0, :, k], expected)


def test_a_spike_of_one_sample_is_drawn_at_its_height_and_time():
    x = np.zeros(1_000_003)
    x[[123_457, 1_000_002]] = 9, -4
    axes = viz.plot_traces(emgxr.from_array(x, 1000, unit="mV").chunk(time=99_991)).axes[0]
    times, values = line(axes, "signal")
    assert times.size <= 4000
    assert (values.max(), values.min()) == (9, -4)
    assert times[values.argmax()] == pytest.approx(123.457, abs=0.26)
    assert axes.get_ylim()[0] < -4 < 9 < axes.get_ylim()[1]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Time (s)", "Amplitude (mV)")


def test_a_short_stretch_is_drawn_sample_by_sample_over_the_raw_one():
    study = emgxr.from_array(NOISE, 1000)
    part = emgxr.rectify(study).sel(participant="2", channel="2", time=slice(1, 1.5))
    axes = viz.plot_traces(part, raw=study).axes[0]
    np.testing.assert_allclose(
        line(axes, "raw"), [np.arange(1000, 1501) / 1000, NOISE[1, 1, 1000:1501]]
    )
    np.testing.assert_allclose(line(axes, "envelope")[1], abs(NOISE[1, 1, 1000:1501]))


def test_a_large_raw_offset_is_removed_and_the_legend_says_so():
    study = emgxr.from_array(NOISE[0, 0] + 5000, 1000)
    axes = viz.plot_traces(emgxr.bandpass(study), raw=study).axes[0]
    assert abs(line(axes, "raw, less its offset")[1]).max() < 6


def test_raw_of_another_recording_is_refused():
    study = emgxr.simulate(trials=2).sel(participant="01")
    with pytest.raises(emgxr.EmgError, match="raw= lacks"):
        viz.plot_traces(study.sel(trial="1"), raw=study.sel(trial="2"))


def test_gaps_and_replaced_samples_are_shaded_and_padding_is_not():
    x = NOISE[:2, :1, :2000].copy()
    x[0, 0, 100:150] = x[0, 0, 800:1500] = x[1, 0, 1200:] = np.nan
    study = emgxr.from_array(x, 1000).assign_coords(duration=("participant", [2, 1.2]))
    first, second = viz.plot_traces(emgxr.fill_gaps(study)).axes
    np.testing.assert_allclose(marked(first, "replaced"), [[0.0995, 0.1495]])
    np.testing.assert_allclose(marked(first, "missing"), [[0.7995, 1.4995]])
    assert not len(marked(second, "missing"))


def test_events_and_bursts_go_to_their_own_recording_and_channel():
    study, truth = emgxr.simulate(duration=4, truth=True)
    events = truth.events.assign(participant=truth.events.participant.astype(int))
    figure = viz.plot_traces(study.sel(participant="02"), events=events, bursts=truth.bursts)
    for axes, channel in zip(figure.axes, ["EMG1", "EMG2"], strict=True):
        bursts = truth.bursts.query(f"participant == '02' and channel == '{channel}'")
        np.testing.assert_allclose(marked(axes, "burst"), bursts[["onset", "offset"]])
        onsets = truth.events.query("participant == '02' and label == 'b'").onset
        np.testing.assert_allclose(marked(axes, "event b")[:, 0], onsets)


def test_events_of_nobody_in_the_plot_give_a_warning():
    with pytest.warns(emgxr.EmgWarning, match="Nothing of events= is drawn"):
        viz.plot_traces(emgxr.simulate(duration=1), events={"participant": ["x"], "onset": [0.5]})


def test_many_channels_are_stacked_on_one_stated_scale():
    x = np.tile([-1.0, 1.0], (12, 50)) * np.r_[[1] * 11, 3][:, None]
    (axes,) = viz.plot_traces(emgxr.from_array(x, 100, unit="mV")).axes
    assert axes.get_ylabel() == "Rows are 2 mV apart"
    assert [np.ptp(one.get_ydata()) for one in axes.lines] == [1] * 11 + [3]
    levels = dict(
        zip([t.get_text() for t in axes.get_yticklabels()], axes.get_yticks(), strict=True)
    )
    assert np.mean(axes.lines[-1].get_ydata()) == levels["12"]


def test_channels_of_different_kinds_keep_their_own_units():
    study = emgxr.from_array(NOISE[0], 1000).assign_coords(channel_unit=("channel", ["mV", "N"]))
    assert [axes.get_ylabel() for axes in viz.plot_traces(study).axes] == ["1 (mV)", "2 (N)"]
    assert viz.plot_spectra(study).axes[1].get_ylabel() == "Power (dB re 1 N²/Hz)"


def test_too_many_traces_are_refused_with_a_way_out(no_compute):
    with pytest.raises(emgxr.EmgError, match=r"800 traces.*sel\(participant='001'\)"):
        viz.plot_traces(emgxr.simulate(participants=400, duration=1))


def test_spectra_are_welch_in_decibels_and_the_median_of_recordings():
    study = emgxr.from_array(NOISE, 1000, unit="mV")
    figure = viz.plot_spectra(study, study.assign(signal=study.signal.copy(data=10 * NOISE)))
    f, power = welch(NOISE[:, 1], 1000, nperseg=1000)
    expected = np.median(10 * np.log10(power), axis=0)[1:]
    np.testing.assert_allclose(line(figure.axes[1], "before"), [f[1:], expected])
    np.testing.assert_allclose(line(figure.axes[1], "after")[1], expected + 20)


def test_spectra_before_are_those_of_the_selection_after():
    study = emgxr.from_array(NOISE, 1000)
    (axes,) = viz.plot_spectra(study, emgxr.psd(study).sel(participant="3", channel="1")).axes
    np.testing.assert_allclose(line(axes, "before"), line(axes, "after"))


def test_a_flat_and_an_empty_channel_are_drawn_without_a_failure():
    study = emgxr.from_array([np.zeros(2000), np.full(2000, np.nan)], 1000)
    assert [text.get_text() for text in viz.plot_traces(study).axes[1].texts] == ["no samples"]
    with pytest.warns(emgxr.EmgWarning, match="no frame"):
        figure = viz.plot_spectra(study)
    assert [axes.texts[0].get_text() for axes in figure.axes] == ["no spectrum"] * 2


def test_one_feature_is_mapped_in_its_unit():
    cube = emgxr.extract_features(emgxr.from_array(NOISE, 1000, unit="mV"), "rms")
    axes, bar = viz.plot_cube(cube.transpose()).axes
    np.testing.assert_allclose(axes.images[0].get_array(), np.sqrt((NOISE**2).mean(-1)))
    assert (axes.get_ylabel(), axes.get_xlabel()) == ("Participant", "Channel")
    assert bar.get_ylabel() == "Root mean square (mV)"


def test_several_features_are_mapped_as_z_scores_under_the_right_labels():
    cube = emgxr.extract_features(emgxr.from_array(NOISE, 1000), ["max", "missing"])
    axes = viz.plot_cube(cube).axes[0]
    peaks = NOISE.max(-1).T.ravel()
    expected = np.column_stack([(peaks - peaks.mean()) / peaks.std(), np.zeros(6)])
    np.testing.assert_allclose(axes.images[0].get_array(), expected)
    assert [text.get_text() for text in axes.get_yticklabels()][2:4] == ["1 / 3", "2 / 1"]


def test_windows_lie_at_their_times():
    cube = emgxr.extract_features(emgxr.from_array(NOISE[0], 1000), "rms", window=1, step=0.5)
    axes = viz.plot_cube(cube).axes[0]
    assert (axes.get_xlabel(), axes.get_xlim()) == ("Window centre (s)", (0.25, 5.75))


def steps_of_known_height():
    """Participant 1 has three epochs "a", of heights 1, 2 and 3. Participant 2 has one of 10."""
    x = np.repeat([[1, 2, 3, 7], [10, 20, 0, 0]], 10, axis=1)[:, None]
    events = {"participant": [*"111122"], "onset": [0, 1, 2, 3, 0, 1], "label": [*"aaabab"]}
    return emgxr.epoch(emgxr.from_array(x, 10, unit="mV"), events, 0, 1)


def band(axes, k):
    heights = axes.collections[k].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_condition_means_weigh_participants_equally():
    figure = viz.plot_epochs(steps_of_known_height())
    (axes,) = figure.axes
    assert [one.get_ydata()[0] for one in axes.lines] == [6, 13.5]
    assert band(axes, 0) == pytest.approx((2, 10))
    assert axes.get_ylabel() == "Signal (mV)"
    assert "standard error of participants" in figure.get_suptitle()


def test_the_spread_of_one_participant_is_that_of_the_epochs():
    figure = viz.plot_epochs(steps_of_known_height().sel(participant="1"), spread="sd")
    assert band(figure.axes[0], 0) == pytest.approx((1, 3))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a (n = 3)", "b (n = 1)"]


def test_conditions_can_be_groups_and_time_can_be_percent():
    ramps = emgxr.from_array(np.arange(100.0) * np.array([1, 3, 8])[:, None, None], 100)
    cycles = emgxr.time_normalize(ramps, [0, 0.5], points=3)
    cycles = cycles.assign_coords(group=("participant", ["young", "young", "old"]))
    (axes,) = viz.plot_epochs(cycles, by="group", spread=None).axes
    assert [one.get_ydata().tolist() for one in axes.lines] == [[0, 200, 400], [0, 50, 100]]
    assert axes.get_xlabel() == "Cycle (%)"


def test_a_grid_puts_each_electrode_in_its_place():
    cells = [[None, [1.0, -1.0] * 9], [[2.0, -2.0] * 9, [3.0, -3.0] * 9], [[4.0] * 18, None]]
    study = emgxr.from_array(cells, 1000, unit="uV").isel(channel=[2, 0, 3, 1])
    axes, bar = viz.plot_grid(study).axes
    drawn = axes.images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(drawn, [[np.nan, 1], [2, 3], [4, np.nan]])
    assert (axes.get_ylim(), bar.get_ylabel()) == ((2.5, -0.5), "Root mean square (uV)")


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda ds: viz.plot_grid(ds), 'coords "row" and "column"'),
        (
            lambda ds: viz.plot_grid(
                ds.assign_coords(row=("channel", [0, 0]), column=("channel", [1, 1]))
            ),
            "two grids",
        ),
        (lambda ds: viz.plot_grid(emgxr.extract_features(ds)), "Select one"),
        (lambda ds: viz.plot_cube(ds), "takes a DataArray"),
        (lambda ds: viz.plot_cube(ds.signal), "along time"),
        (lambda ds: viz.plot_cube(emgxr.extract_features(ds)[0, 0]), "nothing to compare"),
        (lambda ds: viz.plot_epochs(ds), "no epochs"),
        (lambda ds: viz.plot_epochs(emgxr.epoch(ds, [1], 0, 1), by="lable"), "by='lable'"),
        (lambda ds: viz.plot_traces(emgxr.epoch(ds, [1], 0, 1), events=[1]), "before it is cut"),
        (lambda ds: viz.plot_traces(ds, bursts=[1]), '"offset"'),
        (lambda ds: viz.plot_spectra(ds, emgxr.psd(ds, normalize=True)), "share no axis"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_any_work(plot, message, no_compute):
    with pytest.raises(emgxr.EmgError, match=message):
        plot(emgxr.simulate())


def test_labels_are_never_read_as_formulas():
    odd = [r"$\nosuch{$", "_$^$"]
    study = emgxr.from_array(NOISE[:2, :, :1500], 1000, participant=odd, channel=odd, unit=odd[0])
    study = study.assign_coords(row=("channel", [0, 1]), column=("channel", [0, 0]))
    events = {"onset": [0.2, 0.8], "label": odd}
    for figure in (
        viz.plot_traces(study.isel(participant=0), events=events),
        viz.plot_traces(study.isel(participant=[0, 1] * 3)),
        viz.plot_spectra(study),
        viz.plot_cube(emgxr.extract_features(study, "rms")),
        viz.plot_grid(study),
        viz.plot_epochs(emgxr.epoch(study, events, 0, 0.1)),
    ):
        picture = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(picture, format="svg")
        assert all(label in picture.getvalue() for label in odd)


def test_a_notebook_shows_each_figure_once_and_the_viewer_in_a_frame():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    pytest.importorskip("ipykernel")
    pytest.importorskip("panel")
    cells = [
        "import os; os.environ['MPLBACKEND'] = 'module://matplotlib_inline.backend_inline'\n"
        "import emgxr, emgxr.viz\nstudy = emgxr.simulate(participants=1, duration=1)",
        "emgxr.viz.plot_traces(study)",
        "figure = emgxr.viz.plot_traces(study)",
        "figure",
        "emgxr.view(study)",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.NotebookClient(notebook, kernel_name="python3").execute()
    shown = [[output.get("data", {}) for output in cell.outputs] for cell in notebook.cells]
    assert [sum("image/png" in data for data in cell) for cell in shown] == [0, 1, 1, 1, 0]
    assert '<iframe src="http://127.0.0.1:' in shown[-1][-1]["text/html"]
