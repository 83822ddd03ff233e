"""Whole analyses from the command line: recipes, their templates, and flags for common cases."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import emgxr
from emgxr.cli.messages import in_flags
from tests.cli.test_cli import command
from tests.studies import write_csv

TIME = np.arange(20_000) / 1000
ONSETS = np.arange(2, 18, 4)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=TIME.size)


def during(onsets, start, stop):
    return np.any([(onset + start <= TIME) & (onset + stop > TIME) for onset in onsets], axis=0)


def experiment():
    """The muscle is five times as active for 2 s after code 1, and not after code 2."""
    codes = sum(code * during(ONSETS[code - 1 :: 2], 0, 0.05) for code in (1, 2))
    for k, name in enumerate("ab"):
        x = noise(k) * (1 + 4 * during(ONSETS[::2], 0, 2))
        write_csv(Path("raw", f"{name}.csv"), {"EMG (mV)": x, "Trigger": codes})


def from_template(kind):
    command(f"recipe {kind} -o study.toml")
    command("run raw --recipe study.toml -o table.csv")
    return pd.read_csv("table.csv")


def test_the_event_related_template_gives_condition_means():
    experiment()
    table = from_template("event-related")
    assert table[["participant", "label", "count"]].to_numpy().tolist() == [
        [name, code, 2] for name in "ab" for code in (1, 2)
    ]
    # Two trials above and two below have z-scores of ±√3/2.
    np.testing.assert_allclose(table["mean"], [0.866, -0.866] * 2, atol=0.01)
    assert "--overwrite" in command("recipe event-related -o study.toml", 1)
    assert command("recipe event-related") == Path("study.toml").read_text()
    assert 'Did you mean "gait"' in command("recipe gate", 1)


def test_the_gait_template_cuts_each_side_by_its_own_strides():
    left, right = (during(np.arange(first, 19), 0, 0.6) for first in (1, 0.5))
    muscles = {"L soleus": noise() * (0.1 + left), "R soleus": noise(1) * (0.1 + right)}
    write_csv(Path("raw/walk.csv"), {**muscles, "LFoot": 5 * left, "RFoot": 5 * right})
    means = from_template("gait").pivot(index="channel", columns="phase", values="mean")
    assert (means["stance"] > 3 * means["swing"]).all() and len(means) == 2


def test_the_gesture_template_labels_its_windows():
    write_csv(Path("raw/a.csv"), {"EMG": noise() * (1 + TIME // 10), "label": 1 + TIME // 10})
    means = from_template("gesture").groupby("gesture").mav.mean()
    assert means[2] / means[1] == pytest.approx(2, rel=0.05)


def test_the_evoked_template_measures_each_pulse():
    x = 0.001 * noise() + 9 * during(ONSETS, 0, 0.002) + 1.5 * during(ONSETS, 0.02, 0.03)
    write_csv(Path("raw/a.csv"), {"EMG (mV)": x, "Trigger": 5 * during(ONSETS, 0, 0.01)})
    np.testing.assert_allclose(from_template("evoked").amplitude, [1.5] * 4, atol=0.01)


def test_flags_give_a_baseline_and_a_reference():
    experiment()
    command(
        "run raw -o out.zarr --channels EMG=zyg --aux Trigger --events Trigger --epoch 0.5 1.5 "
        "--baseline -1 0 --reference all --features mean --smooth-window 0.1"
    )
    study = emgxr.open_study("raw", channels={"EMG": "zyg"}, aux=["Trigger"])
    envelope = emgxr.clean(study, window=0.1).envelope.values[:, 0]
    envelope = 100 * envelope / envelope.max(1, keepdims=True)
    expected = [
        envelope[:, at + 500 : at + 1500].mean(1) - envelope[:, at - 1000 : at].mean(1)
        for at in 1000 * ONSETS
    ]
    cube = emgxr.load("out.zarr")
    np.testing.assert_allclose(cube.sel(channel="zyg", feature="mean").T, expected)
    assert json.loads(cube.attrs["opening"]) == {"channels": {"EMG": "zyg"}, "aux": ["Trigger"]}


@pytest.mark.parametrize("earlier", ["out.zarr", "out.csv", "out.xlsx", "out.toml"])
def test_an_output_replays_with_its_opening(earlier):
    experiment()
    study = emgxr.open_study("raw", channels={"EMG": "zyg"}, aux="Trigger", match="^a")
    epochs = emgxr.epoch(emgxr.clean(study), {"names": ["Trigger"]}, 0, 1)
    cube = emgxr.extract_features(epochs, "rms")
    emgxr.save(cube, earlier)
    command(f"run raw --recipe {earlier} -o again.zarr")
    xr.testing.assert_allclose(emgxr.load("again.zarr"), cube)
    xr.testing.assert_allclose(emgxr.apply_recipe("raw", earlier), cube)


def test_waveforms_and_tables_of_bursts_are_written():
    experiment()
    command("run raw -o waves.parquet --channels EMG --features none")
    expected = emgxr.clean(emgxr.open_study("raw", channels=["EMG"])).envelope.values.ravel()
    np.testing.assert_allclose(pd.read_parquet("waves.parquet").envelope, expected)
    Path("r.toml").write_text('[[steps]]\nname = "clean"\n[[steps]]\nname = "find_bursts"')
    assert "4 rows" in command("run raw -o bursts.csv --channels EMG --recipe r.toml")
    np.testing.assert_allclose(pd.read_csv("bursts.csv").onset, [2, 10] * 2, atol=0.03)


def test_export_writes_what_a_recipe_leaves():
    experiment()
    Path("r.toml").write_text('[open]\nchannels = ["EMG"]\n[[steps]]\nname = "rectify"')
    command("export raw -o out --recipe r.toml --format csv")
    assert len(list(Path("out").rglob("*.csv"))) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[open]\nrate = 100", 'no option "rate".*sampling_rate'),
        ("[[open]]\nmatch = 'a'", r"Begin it with \[open\]"),
    ],
)
def test_a_faulty_open_table_is_explained(text, message):
    Path("r.toml").write_text(text)
    with pytest.raises(emgxr.EmgError, match=message):
        emgxr.apply_recipe("raw", "r.toml")


def test_advice_is_given_in_flags():
    said = in_flags('Give aux={"4": "x", "5": "y"}, envelope=True or band=(20, 95).')
    assert said == 'Give --aux "4=x,5=y", --envelope or --band 20 95.'


def test_quality_is_that_of_the_muscles_that_were_kept_and_cleaned():
    hum = 9 * np.sin(100 * np.pi * TIME)
    for name in "abc":
        write_csv(Path("raw", f"{name}.csv"), {"EXG1": noise() + 2 * hum, "EXG2": noise(1) + hum})
    Path("r.toml").write_text(
        '[[steps]]\nname = "bipolar"\npairs = { biceps = ["EXG1", "EXG2"] }\n'
        '[[steps]]\nname = "select"\nwhere = { participant = "a" }\nexclude = true\n'
        '[[steps]]\nname = "clean"\n'
    )
    run = "run raw --recipe r.toml -o out.zarr --features rms --resume"
    assert "nothing flagged in 2 channels of 2 recordings" in command(run)
    write_csv(Path("raw/c.csv"), {"EXG1": noise(2), "EXG2": noise(3)})
    assert "nothing flagged in 1 channel of 1 recording" in command(run)
    command(f"{run} --report")
    assert "nothing flagged in 2 channels" in Path("out.html").read_text("utf-8")
