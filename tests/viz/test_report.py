"""The report."""

import html
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import emgxr
from emgxr.viz import report, write_report
from tests.viz.browser import CHROMIUM, Tab, chromium

pytest.importorskip("matplotlib")

ODD = '"><script>throw 1</script>&amp;$^$'


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def written(tmp_path, study, result, **options):
    write_report(study, result, tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text(encoding="utf-8")


def section(page, title):
    return page.split(f"<h2>{title}</h2>")[1].split("</section>")[0]


def quality_map(page):
    rows = re.findall(r'<th scope="row">(.*?)</th>(.*?)</tr>', section(page, "Quality map"))
    return {html.unescape(name): re.findall(r"<td class=(\w+)", cells) for name, cells in rows}


def tags(page):
    found, parser = set(), HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.add(tag)
    parser.feed(page)
    return found


@pytest.fixture
def no_pictures(monkeypatch):
    """Gives the places that would have been drawn."""
    asked = []

    def note(study, cleaned, places, segment):
        asked.extend(places)
        return [b""] * len(places)

    monkeypatch.setattr("emgxr.viz.report_pictures.portraits", note)
    return asked


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """The path of a report in which participant 2 lacks 10% of a channel, and the last is flat."""
    x = noise(3, 2, 4000)
    x[1, 0, 1000:1400], x[2, 1] = np.nan, 0
    study = emgxr.from_array(x, 1000, participant=["1", "2", ODD], channel=["a", ODD], unit=ODD)
    study = study.assign_coords(source=("participant", ["1.csv", "2.csv", f"{ODD}.csv"]))
    cube = emgxr.extract_features(emgxr.clean(study, mains=None), "rms")
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(study, cube, path)
    return path


def test_it_leads_with_what_needs_attention_and_ends_with_methods(faulty):
    page = faulty.read_text(encoding="utf-8")
    titles = ["Quality map", "Worst recordings", "All flagged recordings", "Methods"]
    assert re.findall("<h2>(.*?)</h2>", page) == titles
    assert quality_map(page) == {"1": ["ok", "ok"], "2": ["check", "ok"], ODD: ["ok", "bad"]}
    worst = html.unescape(section(page, "Worst recordings"))
    assert re.findall('class="file">(.*?)</span>', worst) == [f"{ODD}.csv", "2.csv"]
    assert worst.count("data:image/png") == 2
    assert "1.7% of the samples were filled" in section(page, "Methods")
    assert "script" not in tags(page)


def test_it_works_offline_and_names_stay_text(faulty):
    pytest.importorskip("playwright")
    if not CHROMIUM:
        pytest.skip("there is no chromium on PATH")
    with chromium() as browser:
        tab = Tab(browser, faulty.as_uri())
        assert tab.page.locator("h3").first.inner_text() == f"{ODD} {ODD}.csv"
        assert tab.page.locator("td.bad").get_attribute("title").startswith(f"{ODD}.csv, {ODD}: ")
        assert tab.page.evaluate("[...document.images].map(i => i.naturalWidth)") == [1320] * 2
        assert (tab.outside, tab.errors) == ([], [])


def test_skipped_and_absent_recordings_are_told_apart(tmp_path, no_pictures):
    for name in ("P1/walk", "P1/run", "P2/walk", "P3/walk", "P3/run"):
        path = tmp_path / "raw" / f"{name}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        table = pd.DataFrame({"Time": np.arange(4000) / 1000, "emg": noise(4000).astype(str)})
        table.loc[2000, "emg"] = "<oops>" if name == "P3/run" else "0"
        table.to_csv(path, index=False)
    with pytest.warns(emgxr.EmgWarning, match="oops"):
        study = emgxr.open_study(tmp_path / "raw", on_error="skip")
        page = written(tmp_path, study, emgxr.clean(study, mains=50))
    assert quality_map(page) == {"P1": ["ok"], "P2": ["ok"], "P3": ["unreadable"]}
    assert re.search(r"P3/run\.csv.*&lt;oops&gt;", section(page, "Skipped files"))
    assert "3 participants, 5 recordings" in page
    assert "none of the samples were missing, so none were filled" in page


def test_a_thousand_recordings_give_a_small_page_with_the_worst_first(tmp_path, no_pictures):
    x = noise(1000, 4, 300)
    for k in range(40):
        x[25 * k, k % 4, : 20 + k] = np.nan
    study = emgxr.from_array(x, 1000).compute()
    quality = emgxr.check_quality(study, segment=0.1)
    page = written(tmp_path, study, study, quality=quality)
    assert no_pictures[:2] == [
        {"participant": 975, "channel": 3},
        {"participant": 950, "channel": 2},
    ]
    assert len({place["participant"] for place in no_pictures}) == 10
    rows = list(quality_map(page).values())
    assert len(rows) == 1000
    assert all("check" in row for row in rows[:40])
    assert len(page) < 300_000


def test_only_the_cleaning_is_replayed_for_the_pictures():
    study = emgxr.resample(emgxr.simulate(), 1000)
    cleaned = emgxr.clean(study, mains=50, where={"participant": "02"})
    cube = emgxr.extract_features(emgxr.baseline(emgxr.epoch(cleaned, [1], -0.5, 1), None, 0))
    assert report._before_and_after(study, cube)[1].equals(cleaned)
    assert report._before_and_after(cleaned, cleaned)[1] is cleaned


def test_a_quality_at_hand_is_not_computed_again(tmp_path, no_pictures, request):
    study = emgxr.simulate(duration=2).sel(participant="02", channel="EMG1")
    cleaned = emgxr.clean(study, mains=50)
    quality = emgxr.check_quality(cleaned, raw=study).compute()
    request.getfixturevalue("no_compute")
    page = written(tmp_path, study, cleaned, quality=quality)
    assert list(quality_map(page)) == ["02"]
    assert "none were filled" in page


def test_an_earlier_report_survives_a_refusal_and_a_failure(tmp_path, monkeypatch):
    study, path = emgxr.simulate(), tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_report(study, study, path)
    monkeypatch.setattr(report, "_page", lambda *given: None)
    with pytest.raises(TypeError):
        write_report(study, study, path, overwrite=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        (path.name, "earlier")
    ]
    monkeypatch.setattr(report, "_page", lambda *given: "later")
    assert written(tmp_path, study, study, overwrite=True) == "later"


def test_what_does_not_fit_is_refused(tmp_path, no_compute):
    study = emgxr.simulate()
    with pytest.raises(emgxr.EmgError, match=r"End the name with \.html"):
        write_report(study, study, tmp_path / "report.pdf")
    with pytest.raises(emgxr.EmgError, match="without a record of steps"):
        written(tmp_path, study, None)
    with pytest.raises(emgxr.EmgError, match="quality= lacks"):
        written(tmp_path, study, study, quality=emgxr.check_quality(study.isel(participant=[0])))


def test_the_facial_study_points_to_its_harmonics_in_under_5_mb(recordings, tmp_path):
    with pytest.warns(emgxr.EmgWarning, match="numbered"):
        study = emgxr.open_study(recordings / "facial-study")
    page = written(tmp_path, study, emgxr.extract_features(emgxr.notch(study, 50)))
    assert "350" in section(page, "Worst recordings").split("<img")[0]
    assert len(page.encode()) < 5_000_000


@pytest.mark.parametrize("averaged", [False, True])
def test_an_experiment_gets_its_trial_counts_and_condition_means(tmp_path, averaged):
    x = noise(2, 2, 12_000)
    x[1, 0, 3100] = 80
    study = emgxr.from_array(x, 1000, channel=["zyg", ODD])
    events = {"onset": np.arange(1.0, 11), "label": ["a", ODD] * 5}
    kept = emgxr.reject(emgxr.epoch(emgxr.bandpass(study), events, -0.2, 0.5), max_amplitude=20)
    cube = emgxr.extract_features(kept, "rms")
    page = written(tmp_path, study, emgxr.average(cube) if averaged else cube)
    rows = [re.findall("<td>(.*?)</td>", row) for row in section(page, "Trials").split("<tr>")[2:]]
    assert [row[2:] for row in rows if row[1] == "a"] == [
        ["5 of 5", "5 of 5"],
        ["4 of 5 (1 too large)", "5 of 5"],
    ]
    assert "<img" in section(page, "Trials") and "<script" not in page
