"""reject, standardize, log_transform and average, against pandas and the authors' own table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import emgxr
from emgxr import EmgError, EmgWarning
from tests.signals import noise


def trials(x=None, labels=("abababababab", "bbbaaabbbaa")):
    """Two people's amplitudes at 100 Hz, in epochs from −0.5 to 0.5 s. The second has one fewer."""
    x = steady() if x is None else x
    ds = emgxr.from_array(x, 100, channel=["zyg", "cor"], unit="mV").rename(signal="envelope")
    rows = [
        (p, k + 0.5, label)
        for p, own in zip("12", labels, strict=True)
        for k, label in enumerate(own)
    ]
    return emgxr.epoch(ds, pd.DataFrame(rows, columns=["participant", "onset", "label"]), -0.5, 0.5)


def steady():
    return (
        10
        + np.sin(np.arange(1200) * np.pi / 5)
        + np.repeat(np.arange(12) % 3, 100) * np.ones((2, 2, 1))
    )


def reasons(obj):
    table = obj.rejected.to_dataframe(name="why").query("why != ''").reset_index()
    onsets = obj.onset.to_series()
    return {
        (r.participant, int(onsets[r.participant, r.epoch]), r.channel): r.why
        for r in table.itertuples()
    }


def spoilt():
    x = steady()
    x[0, 0, 270], x[0, 1, 400:450], x[1, 1, 700:720] = 99, 1.0, np.nan
    return x


def test_epochs_know_their_place_in_each_recording():
    epochs = trials().sel(participant="2").dropna("epoch", subset=["onset"]).sortby("onset")
    assert epochs.order.values.tolist() == list(range(1, 12))
    assert epochs.repetition.values.tolist() == [1, 2, 3, 1, 2, 3, 4, 5, 6, 4, 5]


def test_each_artefact_is_rejected_in_its_own_channel_with_its_reason():
    epochs = trials(spoilt()).chunk(epoch=5)
    kept = emgxr.reject(epochs)
    assert reasons(kept) == {
        ("1", 2, "zyg"): "peak",
        ("1", 4, "cor"): "baseline",
        ("2", 7, "cor"): "missing",
    }
    assert kept.envelope.chunks and kept.envelope.where(kept.rejected != "").count() == 0
    assert kept.envelope.count() == epochs.envelope.count() - 280
    assert emgxr.apply_recipe(epochs, kept).identical(kept)
    # Warnings are errors here, so no later step misses them.
    means = emgxr.average(emgxr.extract_features(emgxr.baseline(kept, -0.5, 0), "mean"))
    assert means["count"].values.tolist() == [[[5, 5], [6, 6]], [[5, 5], [6, 5]]]
    assert means.n_rejected.values.tolist() == [[[1, 1], [0, 0]], [[0, 0], [0, 1]]]
    for result in (kept, means):
        assert "3 of 46 trials (6.5%) were rejected: 1 for missing samples" in emgxr.describe(
            result
        )


def test_limits_apply_to_each_channel_and_rejections_add_up():
    first = emgxr.reject(trials(spoilt()), max_amplitude={"zyg": 0.05}, unit="V")
    assert "was above 0.05 V (zyg)" in emgxr.describe(first)
    assert reasons(first) == {("1", 2, "zyg"): "too large"}
    both = emgxr.reject(first, max_missing=0.19)
    assert reasons(both) == reasons(first) | {("2", 7, "cor"): "missing"}
    assert set(reasons(emgxr.reject(trials(), min_amplitude=11.5)).values()) == {"too small"}
    with pytest.warns(EmgWarning, match="More than half"):
        emgxr.reject(trials(), max_amplitude=50, unit="µV")


def test_a_corrected_baseline_is_judged_by_its_variability():
    x = steady()
    x[0, 0, 310:320] += 9
    kept = emgxr.reject(emgxr.baseline(trials(x), -0.5, 0), baseline_sd=3)
    assert reasons(kept) == {("1", 3, "zyg"): "baseline"}


@given(st.integers(0, 999))
def test_an_outlier_is_measured_against_the_other_trials(seed):
    values = np.exp(noise(9, seed=seed))
    values[seed % 9] = np.nan
    cube = xr.DataArray(values, dims="epoch", name="size")
    others = [np.delete(values, k) for k in range(9)]
    far = abs(values - np.nanmean(others, 1)) > 2 * np.nanstd(others, 1, ddof=1)
    assert (emgxr.reject(cube, peak_sd=2).rejected == "outlier").values.tolist() == far.tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: emgxr.reject(emgxr.crop(e, 0), baseline_sd=3), "Reject before crop"),
        (lambda e: emgxr.reject(emgxr.baseline(e, None, 0, "zscore")), "reject before baseline"),
        (lambda e: emgxr.reject(e, max_missing=10), "not a share"),
        (lambda e: emgxr.reject(emgxr.extract_features(e, ["max", "mean"])), "Say with on="),
        (lambda e: emgxr.average(e, "lable"), 'Did you mean "label"'),
        (lambda e: emgxr.average(emgxr.average(e)), "no epochs or cycles"),
        (
            lambda e: emgxr.standardize(emgxr.average(emgxr.extract_features(e, "max"), [])),
            "several",
        ),
        (emgxr.log_transform, "extract_features first"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(EmgError, match=message):
        call(trials())


@pytest.mark.parametrize("person", ["participant", "subject"])
def test_z_scores_are_taken_within_each_muscle_and_person(person):
    x = np.exp(noise(2, 2, 1200)) * [[[1], [10]], [[100], [1000]]]
    x[0, 0, 50:80] = np.nan
    epochs = trials(x).rename(participant=person).chunk(epoch=5, time=33)
    scores, values = emgxr.standardize(epochs).envelope, epochs.envelope.values
    expected = (values - np.nanmean(values, (1, 3), keepdims=True)) / np.nanstd(
        values, (1, 3), keepdims=True
    )
    np.testing.assert_allclose(scores, expected)
    cube = emgxr.extract_features(epochs, ["mean", "max", "missing"])
    scaled = emgxr.standardize(cube)
    np.testing.assert_allclose(scaled[..., :2], stats.zscore(cube.values[..., :2], 1, 1, "omit"))
    assert scaled.long_name.values[0] == "z-score of the mean"
    np.testing.assert_array_equal(scaled[..., 2], cube[..., 2])
    assert (scores.units, scaled.unit.values.tolist()) == ("z", ["z", "z", cube.unit.values[2]])


def test_a_dim_that_may_be_people_is_not_pooled_without_a_word():
    epochs = trials().rename(participant="dancer")
    with pytest.warns(EmgWarning, match=r"across all of \"dancer\".*per=\['channel', 'dancer'\]"):
        emgxr.standardize(epochs)
    emgxr.standardize(epochs, per="channel")


def test_what_has_no_z_score_or_logarithm_is_named():
    x = steady()
    x[1, 0] = 0
    cube = emgxr.extract_features(trials(x), "mean")
    for step, fault in (
        (emgxr.standardize, "all values are the same"),
        (emgxr.log_transform, "values of 0"),
    ):
        with pytest.warns(
            EmgWarning, match=f'participant "2" channel "zyg" feature "mean": {fault}'
        ):
            assert step(cube)[1, :, 0].isnull().all()


@pytest.mark.parametrize("by", [["label"], ["odd"], ["label", "odd"], []])
def test_means_and_counts_are_those_of_pandas_and_pool_no_people(by):
    x = np.exp(noise(2, 2, 1200))
    x[0, 1, 100:200] = np.nan
    epochs = trials(x)
    epochs = epochs.assign_coords(odd=epochs.order % 2)
    cube = emgxr.extract_features(epochs.chunk(epoch=5), "mean").squeeze()
    groups = cube.to_dataframe().reset_index().groupby(["participant", *by, "channel"]).features
    means = emgxr.average(cube, by)
    assert means.dims == ("participant", *by, "channel")
    table = means.to_dataframe().query("count > 0").sort_index()
    np.testing.assert_allclose(table.features, groups.mean())
    assert table["count"].tolist() == groups.count().tolist()
    curves = emgxr.average(epochs, by)
    np.testing.assert_allclose(emgxr.extract_features(curves, "mean").squeeze(), means)


def test_a_grand_mean_counts_people():
    means = emgxr.average(emgxr.extract_features(trials(), "mean"))
    grand = emgxr.average(means, over="participant")
    np.testing.assert_allclose(grand, means.values.mean(0))
    assert (grand["count"] == 2).all()
    groups = emgxr.average(means.assign_coords(group=("participant", ["x", "y"])), "group")
    np.testing.assert_allclose(groups, means)
    assert "across participants, for each group" in emgxr.describe(groups)


def test_a_real_study_gives_its_authors_values_from_a_recipe(recordings):
    study = emgxr.open_study(
        recordings / "mimicry/FMOV",
        match="^[12]",
        sampling_rate=100,
        layout="{participant}_FMOV_preprocessed.txt",
        channels={"5": "cor"},
        aux={"6": "Angry", "7": "Happy", "8": "Neutral"},
        envelope=True,
    )
    events = {"names": ["Angry", "Happy", "Neutral"], "edge": "falling"}
    recipe = [
        {"name": "epoch", "events": events, "start": -2, "stop": 6},
        {"name": "baseline", "start": -2, "stop": 0, "method": "ratio"},
        {"name": "crop", "start": 1.9, "stop": 3.9},
        {"name": "extract_features", "features": "mean"},
        {"name": "log_transform"},
    ]
    ours = emgxr.apply_recipe(study, recipe).to_dataframe().reset_index()
    ours = ours.assign(
        Subject=ours.participant.astype(int), event_no=ours.repetition, Stimulus=ours.label
    )
    both = ours.merge(pd.read_csv(recordings / "mimicry/CorrugatorEventData.csv"))
    assert len(both) > 180 and both.features.corr(both.EMG_corr_mean) > 0.98
