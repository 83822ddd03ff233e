"""The viewer: what it computes, its server, and its page in a browser."""

import signal
import socket
import subprocess
import sys
import threading
import urllib.request
from urllib.parse import urlsplit

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.signal import welch

import emgxr
from emgxr.compat.emgflow.dashboard import dashboard
from emgxr.storage.recipe_files import read_recipe
from emgxr.viz.viewer import sources
from emgxr.viz.viewer.drawing import Request, view_of
from emgxr.viz.viewer.sources import STAGES, Settings, StudySource
from tests.viz.browser import CHROMIUM, MODEL, Tab, chromium

psutil = pytest.importorskip("psutil")
pytest.importorskip("panel")

RATE = 1000
ODD = '<img src=x onerror="throw 1">$$a$$'
NOISE = np.random.default_rng(0).normal(size=(2, 2, 8000))
HUMMING = NOISE + 3 * np.sin(2 * np.pi * 50 * np.arange(8000) / RATE)
FIRST = {"participant": 0, "channel": 0}


def seen(source, shown, span=None, participant=0, **more):
    asked = Request({"participant": participant}, [0], source.settings, shown, span)
    return view_of(source, asked, **more)


@pytest.mark.parametrize("short", [2**20, 1000], ids=["in memory", "chunk by chunk"])
@pytest.mark.parametrize("start", [0, 31_100, 59_000])
def test_a_zoom_draws_the_values_of_the_whole_recording(short, start, monkeypatch):
    monkeypatch.setattr(sources, "SHORT", short)
    study = emgxr.simulate(participants=1, duration=60, sampling_rate=RATE, missing=0.05, spikes=1)
    whole = emgxr.clean(study, screen="hampel").compute()
    source = StudySource(study.chunk(time=25_000))
    source.settings = Settings(screen="hampel")
    view = seen(source, STAGES, (start / RATE, (start + 999) / RATE))
    assert view.absent == ("without heart",)
    for stage, name in {"band-pass": "signal", "filled": "envelope"}.items():
        part = whole[name][0, 0, start : start + 1000]
        np.testing.assert_allclose(view.rows[0].lines[stage], [part.time, part], atol=1e-9)


def test_a_zoom_reads_only_the_chunks_near_it():
    read = set()

    def block(block_id):
        read.add(block_id[0])
        return np.random.default_rng(block_id[0]).normal(size=200_000)

    data = da.map_blocks(block, chunks=((200_000,) * 216,), meta=np.empty(0))
    source = StudySource(emgxr.from_array(data, RATE))
    read.clear()
    view = seen(source, STAGES, (30_100, 30_100.01))
    assert read == {150}
    assert view.whole == (0, 43_199.999)
    np.testing.assert_array_equal(view.rows[0].lines["raw"][1], block((150,))[100_000:100_011])


def test_stopping_ends_a_computation_that_is_under_way():
    stopping = threading.Event()
    stopping.set()
    with pytest.raises(emgxr.EmgError, match="stopped"):
        seen(StudySource(emgxr.simulate()), STAGES, stopping=stopping)


def test_the_first_settings_suit_the_study():
    assert StudySource(emgxr.simulate()).settings == Settings()
    with pytest.warns(emgxr.EmgWarning, match="does not fit"):
        slow = StudySource(emgxr.simulate(mains=None, sampling_rate=200))
    assert slow.settings == Settings(band=(20, 95))


def test_a_cleaned_study_is_shown_as_it_is():
    source = StudySource(emgxr.rectify(emgxr.from_array(NOISE, RATE)))
    (row,) = seen(source, source.names, (1, 1.1), participant=1).rows
    assert source.settings is None
    np.testing.assert_array_equal(row.lines["signal"][1], NOISE[1, 0, 1000:1101])
    np.testing.assert_array_equal(row.lines["envelope"][1], abs(NOISE[1, 0, 1000:1101]))


def test_a_skipped_recording_gives_its_reason(tmp_path):
    for name in "ab":
        table = pd.DataFrame({"Time": np.arange(8000) / RATE, "emg": NOISE[0, 0].astype(str)})
        table.loc[4000, "emg"] = "0.0l3" if name == "b" else "0"
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.warns(emgxr.EmgWarning), pytest.raises(emgxr.EmgError, match=r"b\.csv.*0\.0l3"):
        seen(StudySource(emgxr.open_study(tmp_path, on_error="skip")), ["raw"], participant=1)


def test_a_recipes_marks_and_settings_are_taken_up_and_its_other_steps_kept(tmp_path):
    study = emgxr.from_array(NOISE, RATE, participant=["a", "b"])
    marks = {"participant": ["a", "b"], "channel": ["", "2"], "onset": [1, ""], "duration": [2, ""]}
    steps = [{"name": "blank", "events": marks}, {"name": "clean", "band": [30, 300]}]
    steps += [{"name": "epoch", "events": [4, 5], "start": 0, "stop": 1}]
    source = StudySource(study, recipe=read_recipe(steps))
    assert source.settings == Settings(band=(30, 300))
    assert seen(source, ["raw"]).rows[0].runs["marked bad"].tolist() == [[1, 3]]
    (tmp_path / "again.toml").write_bytes(source.recipe(source.settings))
    again = emgxr.apply_recipe(study, tmp_path / "again.toml")
    assert again.equals(emgxr.apply_recipe(study, steps))


def listening(process):
    return [tuple(c.laddr) for c in process.net_connections() if c.status == psutil.CONN_LISTEN]


def test_the_server_is_for_this_machine_and_frees_its_port():
    study = emgxr.from_array(NOISE, RATE)
    with emgxr.view(study) as viewer:
        port = urlsplit(viewer.url).port
        assert [at for at in listening(psutil.Process()) if at[1] == port] == [("127.0.0.1", port)]
        with pytest.raises(emgxr.EmgError, match=f"port={port} cannot be used"):
            emgxr.view(study, port=port)
    socket.create_server(("127.0.0.1", port)).close()
    assert viewer.url is None


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these signals")
@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGTERM])
def test_serving_ends_cleanly_on_a_signal(sign):
    # A shell starts background jobs, and so perhaps these tests, with Ctrl-C ignored.
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import emgxr, emgxr.viz; emgxr.viz.serve(emgxr.simulate(), show=False)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            url = child.stdout.readline().split()[-1]
            assert listening(psutil.Process(child.pid)) == [("127.0.0.1", urlsplit(url).port)]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert b"<title>emgxr" in direct.open(url).read()
            child.send_signal(sign)
            said = child.communicate(timeout=60)[1]
        finally:
            child.kill()
    assert child.returncode == 0
    assert [line for line in said.splitlines() if "Compiling" not in line] == []


@pytest.fixture(scope="module")
def browser():
    pytest.importorskip("playwright")
    if not CHROMIUM:
        pytest.skip("there is no chromium on PATH")
    with chromium() as running:
        yield running


def test_looking_and_trying_settings_in_the_browser(browser, tmp_path):
    study = emgxr.from_array(HUMMING + 500, RATE, participant=["07", ODD], unit="$$mV$$")
    x, narrow = HUMMING[1, 1] + 500, emgxr.clean(study, band=(20, 300))
    filtered = narrow.signal.values[1, 1]
    with emgxr.view(study) as viewer:
        tab = Tab(browser, viewer.url)
        tab.says("07")
        tab.choose("Participant", ODD)
        tab.says(ODD)
        heights = tab.drawn("traces:raw", "y")[0]
        for k, row in enumerate((heights[:4000], heights[4001:])):
            assert np.ptp(row) > 0.5 and abs(row + k).max() < 0.5
        with tab.redrawing("traces:raw"):
            tab.choose("Channels", "2")
        pixels = x.reshape(2000, 4)
        extremes = np.column_stack([pixels.min(1), pixels.max(1)]).ravel()
        np.testing.assert_array_equal(tab.drawn("traces:raw")[1], extremes)

        chart = tab.page.evaluate(
            f"Bokeh.index.get_one({MODEL}('traces')).el.getBoundingClientRect()"
        )
        assert 600 < chart["bottom"] <= tab.page.viewport_size["height"]

        tab.page.get_by_role("button", name="Spectra").click()
        tab.says("Welch")
        with tab.redrawing("spectra:band-pass"):
            tab.type("High (Hz)", 300)
        f, power = welch(filtered, RATE, nperseg=RATE)
        drawn = tab.drawn("spectra:band-pass")
        np.testing.assert_array_equal(drawn[0], f[1:])
        np.testing.assert_allclose(drawn[1][:350], 10 * np.log10(power[1:351]), atol=1e-4)
        assert f[1:][tab.drawn("spectra:raw")[1].argmax()] == 50

        tab.page.get_by_role("button", name="Traces").click()
        tab.says("least and greatest")
        tab.page.wait_for_function(f"() => {MODEL}('traces').inner_width > 500")
        with tab.redrawing("traces:band-pass"):
            tab.drag(700, 760)
        times, values = tab.drawn("traces:band-pass")
        assert 100 < times.size < 1000
        np.testing.assert_allclose(values, filtered[np.rint(times * RATE).astype(int)], atol=1e-9)

        tab.type("From (s)", 2)
        tab.says("2 to")
        tab.type("To (s)", 2.004)
        tab.says(". 5 samples")
        np.testing.assert_array_equal(tab.drawn("traces:raw")[1], x[2000:2005])
        assert emgxr.apply_recipe(study, tab.saved(tmp_path)).equals(narrow)

        tab.type("High (Hz)", 700)
        tab.says("not below half the sampling rate")
        assert tab.drawn("traces:band-pass")[0].size == 0
        assert (tab.outside, tab.errors) == ([], [])
        tab.page.close()


def test_paging_and_marking_in_the_browser(browser, tmp_path):
    study, truth = emgxr.simulate(duration=8, sampling_rate=RATE, truth=True)
    study = study.compute().assign(
        force=(("participant", "time"), np.ones((3, 1)) * np.arange(8000))
    )
    study.signal[2, 0] = 0
    with emgxr.view(study, events=truth.events) as viewer:
        tab = Tab(browser, viewer.url)
        tab.says("0 to 7.999 s")
        own = truth.events[truth.events.participant == "01"]
        np.testing.assert_allclose(tab.drawn("traces:events", "x")[0], own.onset)
        assert tab.page.evaluate(f"{MODEL}('traces:events').data.label") == own.label.tolist()
        assert tab.drawn("traces:aux")[1].max() == 7999
        with tab.redrawing("traces:burst"):
            tab.page.get_by_label("bursts").check()
        bursts = truth.bursts[truth.bursts.participant == "01"].sort_values(["channel", "onset"])
        np.testing.assert_allclose(tab.drawn("traces:burst", "left")[0], bursts.onset, atol=0.03)

        for key, said in [("ArrowRight", "0 to 4 s"), ("ArrowRight", "3.6 to 7.6 s"), ("n", "02")]:
            tab.page.keyboard.press(key)
            tab.says(said)
        tab.page.keyboard.press("f")
        assert "EMG1: " in tab.says("03")

        tab.page.get_by_role("button", name="Whole recording").click()
        tab.says("0 to 7.999 s")
        tab.page.keyboard.press("m")
        tab.says("Drag a box")
        tab.drag(*tab.pixels(0.05, 7.95, row=0))
        tab.says("Marks: 1")
        tab.drag(*tab.pixels(5, 6, row=1))
        tab.says("Marks: 2")
        tab.page.keyboard.press("u")
        tab.says("Marks: 1")
        tab.drag(*tab.pixels(2, 3, row=1))
        tab.says("Marks: 2")
        lost = emgxr.apply_recipe(study, tab.saved(tmp_path)).signal.isnull()
        assert lost[2, 0].all() and not lost[:2].any()
        np.testing.assert_allclose(lost.time[lost[2, 1]][[0, -1]], [2, 3], atol=0.03)
        assert (tab.outside, tab.errors) == ([], [])
        tab.page.close()


def stage_folders(root):
    time = np.arange(500) / RATE
    for stage, files in {"raw": ["a", "b"], "fwr": ["b"], "smoothed": []}.items():
        (root / stage / "01").mkdir(parents=True)
        for k, name in enumerate(files):
            x = NOISE[0, k, :500] if stage == "raw" else abs(NOISE[0, 1, :500])
            table = pd.DataFrame({"Time": time, "zyg": x, "mask_zyg": (time < 0.1) | (time >= 0.2)})
            table.to_csv(root / stage / "01" / f"{name}.csv", index=False)
    return {stage: str(root / stage) for stage in ("raw", "fwr", "smoothed", "feature")}


def test_the_dashboard_shows_stage_folders(browser, tmp_path):
    from emgxr.compat.emgflow import plot_dashboard

    app = plot_dashboard(stage_folders(tmp_path), "zyg", RATE, use_mask=True, auto_run=False)
    assert app.url is None
    with app:
        tab = Tab(browser, app.url)
        tab.says("a.csv")
        tab.page.get_by_label("rectified").check()
        tab.says("no such stage here: rectified")
        with tab.redrawing("traces:rectified"):
            tab.page.get_by_label("File").select_option(index=1)
        expected = abs(NOISE[0, 1, :500])
        expected[100:200] = np.nan
        np.testing.assert_allclose(tab.drawn("traces:rectified")[1], expected)
        np.testing.assert_allclose(
            tab.drawn("traces:missing", "left", "right"), [[0.0995], [0.1995]]
        )
        assert (tab.outside, tab.errors) == ([], [])
        tab.page.close()


def test_the_dashboard_refuses_a_wrong_column_and_empty_folders(tmp_path):
    folders, rest = stage_folders(tmp_path), (RATE, "mV", "csv", False, True, False)
    with pytest.raises(emgxr.EmgError, match='Did you mean "zyg"'):
        dashboard(folders, "zig", *rest)
    with pytest.raises(emgxr.EmgError, match="no csv files"):
        dashboard({"smoothed": folders["smoothed"]}, "zyg", *rest)
