import json
import pickle
import tomllib

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.chunks import gather

NAN = np.nan


def ramps(lengths=(100, 100), channels=2, rate=10):
    """Sample i of channel c of participant p holds 10000·p + 1000·c + i."""
    p, c, i = np.indices((len(lengths), channels, max(lengths)))
    data = np.where(i < np.array(lengths)[:, None, None], 10000.0 * p + 1000 * c + i, NAN)
    ds = emgxr.from_array(data, rate, participant=[f"0{k + 1}" for k in range(len(lengths))])
    return ds.assign_coords(duration=("participant", np.array(lengths) / rate))


def table(*rows, columns="participant onset label"):
    return pd.DataFrame(rows, columns=columns.split())


def first_channel(epochs):
    return epochs.signal.isel(channel=0).values


def replayed(ds, result):
    step = json.loads(result.attrs["steps"])[-1]
    return getattr(emgxr, step.pop("name"))(ds, **step)


UNEVEN = table(
    *[("01", 1, "a"), ("01", 2, "b"), ("01", 4, "a")],
    *[("02", 1, "b"), ("02", 3, "b"), ("02", 5, "a"), ("02", 8, "b")],
)


def test_an_epoch_holds_its_start_and_not_its_stop():
    epochs = emgxr.epoch(ramps(), [2.0], -0.2, 0.3)
    assert epochs.signal.dims == ("participant", "epoch", "channel", "time")
    assert_array_equal(epochs.time, [-0.2, -0.1, 0, 0.1, 0.2])
    assert_array_equal(epochs.signal[1, 0, 1], 11000 + np.arange(18, 23))


def test_edges_between_samples_take_the_samples_within():
    assert_array_equal(emgxr.epoch(ramps(), [2], -0.15, 0.11).time, [-0.1, 0, 0.1])


@pytest.mark.parametrize(("onset", "sample"), [(0.34, 3), (0.35, 4), (0.45, 5), (0.1 + 0.2, 3)])
def test_time_zero_is_the_nearest_sample(onset, sample):
    epochs = emgxr.epoch(ramps(), [onset], 0, 0.2)
    assert first_channel(epochs)[0, 0, 0] == sample
    assert epochs.onset.item() == onset


def test_what_lies_outside_the_recording_is_nan_and_its_end_is_padding():
    epochs = emgxr.epoch(ramps((100, 50)), [0.1, 4.9], -0.2, 0.3)
    assert_array_equal(
        first_channel(epochs)[1] - 10000, [[NAN, 0, 1, 2, 3], [47, 48, 49, NAN, NAN]]
    )
    assert_allclose(epochs.duration, [[0.3, 0.3], [0.3, 0.1]])
    missing = emgxr.extract_features(epochs, "missing").isel(channel=0, feature=0)
    assert_allclose(missing, [[0.2, 0], [0.2, 0]])


def test_onsets_keep_their_meaning_after_time_is_sliced():
    epochs = emgxr.epoch(ramps().sel(time=slice(3, 6)), [3.1], -0.2, 0.1)
    assert_array_equal(first_channel(epochs)[0, 0], [NAN, 30, 31])


def test_condition_means_keep_participants_apart_whatever_their_order_and_number():
    epochs = emgxr.epoch(ramps(), UNEVEN, 0, 0.2)
    expected = [[25, 20], [10050, 10040]]
    means = epochs.groupby("label").mean().signal.isel(channel=0, time=0)
    assert_array_equal(means.transpose("participant", "label"), expected)
    cube = emgxr.extract_features(epochs, "min").groupby("label").mean()
    assert_array_equal(cube.isel(channel=0, feature=0).transpose("participant", "label"), expected)


def test_absent_epochs_have_no_onset_and_no_features():
    epochs = emgxr.epoch(ramps(), UNEVEN, -0.1, 0.2)
    assert epochs.label.values.tolist() == ["a", "b", "b", "a", "b"]
    assert_array_equal(epochs.onset, [[1, 2, NAN, 4, NAN], [5, 1, 3, NAN, 8]])
    cube = emgxr.extract_features(epochs, ["missing", "wl", "iemg"]).compute()
    assert (cube.isnull() == epochs.onset.isnull()).all()


def test_epochs_run_in_time_order_where_recordings_share_a_sequence():
    events = table(("02", 3, "a"), ("01", 5, "b"), ("01", 1, "b"), ("01", 2, "a"), ("02", 2, "b"))
    assert_array_equal(emgxr.epoch(ramps(), events, 0, 1).onset, [[1, 2, 5], [2, 3, NAN]])


def test_by_lines_up_other_columns_or_none():
    events = UNEVEN.assign(load=[1, 2, 2, 1, 2, 2, 1])
    means = emgxr.epoch(ramps(), events, 0, 1, by=["label", "load"]).signal.groupby("load").mean()
    assert_array_equal(
        means.isel(channel=0, time=0).transpose("participant", ...), [[10, 30], [10045, 10040]]
    )
    plain = emgxr.epoch(ramps(), events, 0, 1, by=[])
    assert plain.label.values.tolist() == [["a", "b", "a", ""], ["b", "b", "a", "b"]]


def test_columns_become_coords_without_overwriting_any():
    events = {"onset": [1, 2], "duration": [0.5, NAN], "frequency": [440, 880], "a/b": ["x", None]}
    epochs = emgxr.epoch(ramps(), events, 0, 1)
    assert_array_equal(epochs.event_duration, [0.5, NAN])
    assert_array_equal(epochs.duration, np.ones((2, 2)))
    assert emgxr.psd(epochs).event_frequency.values.tolist() == [440, 880]
    assert epochs.a_b.values.tolist() == ["x", ""]


def test_a_channel_column_cuts_each_channel_at_its_own_events():
    rows = [
        ("01", "1", 1, True),
        ("01", "2", 2, False),
        ("01", "2", 3, True),
        ("02", "1", 4, False),
    ]
    epochs = emgxr.epoch(ramps(), table(*rows, columns="participant channel onset cut"), 0, 1)
    assert_array_equal(
        epochs.signal[..., 0], [[[10, 1020], [NAN, 1030]], [[10040, NAN], [NAN, NAN]]]
    )
    assert epochs.cut.dtype == bool
    assert emgxr.extract_features(epochs, "mean").count() == 4


def test_true_bursts_line_up_at_time_zero():
    study, truth = emgxr.simulate(trials=2, mains=None, truth=True)
    power = emgxr.epoch(study, truth.bursts, -0.02, 0.02).signal ** 2
    before, after = (power.isel(time=half).mean().values for half in (slice(40), slice(40, 80)))
    assert before == pytest.approx(0.01**2, rel=0.3)
    assert after > 100 * before


@pytest.mark.parametrize("labels", [[1, 2], [1.0, 2.0], ["1", "2"], ["sub-01", "sub-02"]])
def test_labels_that_a_spreadsheet_changed_still_match(labels):
    epochs = emgxr.epoch(ramps(), {"participant": labels, "onset": [1, 2]}, 0, 1)
    assert_array_equal(epochs.onset, [[1], [2]])


def test_a_label_is_not_guessed_where_both_spellings_exist():
    with pytest.warns(EmgWarning, match='1 of 2 events match nothing.*participant "1"'):
        epochs = emgxr.epoch(ramps(), {"participant": ["1", "01"], "onset": [1, 2]}, 0, 1)
    assert_array_equal(epochs.onset, [[2], [NAN]])


def test_one_selected_participant_takes_only_its_own_events():
    with pytest.warns(EmgWarning, match='3 of 7 events match nothing.*"01"'):
        epochs = emgxr.epoch(ramps().sel(participant="02", channel="1"), UNEVEN, 0, 1)
    assert_array_equal(epochs.signal[:, 0], [10010, 10030, 10050, 10080])


def test_events_outside_their_recording_are_reported():
    with pytest.warns(EmgWarning, match='1 of 2 epochs lie wholly outside.*"02" at 1500 s'):
        epochs = emgxr.epoch(ramps(), table(("01", 1, "a"), ("02", 1500, "a")), -1, 1)
    assert_array_equal(epochs.duration, [[1], [NAN]])


def test_an_absent_recording_has_no_samples_even_before_the_event():
    epochs = emgxr.epoch(ramps((100, 0)), [0.2], -1, 1)
    assert_array_equal(epochs.duration, [[1], [NAN]])


def test_a_column_that_seems_to_name_recordings_is_reported():
    with pytest.warns(EmgWarning, match='"who" but none named "participant"'):
        emgxr.epoch(ramps(), UNEVEN.rename(columns={"participant": "who"}), 0, 1)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ({"time": [1]}, {}, 'no column "onset"'),
        ({"onset": []}, {}, "no rows"),
        ({"onset": [1, NAN]}, {}, "first in row 1"),
        ({"onset": ["soon"]}, {}, "does not hold numbers"),
        ({"onset": [1, 2], "label": ["a"]}, {}, "not a table"),
        (None, {}, "not a table"),
        ({"onset": [1], "participant": ["P9"]}, {}, 'No event belongs.*"P9".*"01"'),
        ({"onset": [1], "Subject": ["01"]}, {}, 'rename it to "participant"'),
        (UNEVEN, {"by": "lable"}, 'Did you mean "label"'),
        ([1], {"start": 1, "stop": 0}, "holds 0 samples"),
        ([1], {"start": -200, "stop": 800}, "not in milliseconds"),
        ([1], {"stop": NAN}, "not a finite number"),
    ],
)
def test_bad_input_is_explained(events, options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.epoch(ramps(), events, **({"start": 0, "stop": 1} | options))


def test_epochs_are_not_cut_twice():
    with pytest.raises(EmgError, match='has "epoch" already'):
        emgxr.epoch(emgxr.epoch(ramps(), [1], 0, 5), [1], 0, 1)


def test_tables_come_in_many_forms():
    import polars as pl

    expected = emgxr.epoch(ramps(), UNEVEN, 0, 1).compute()
    for events in (
        UNEVEN.to_dict("list"),
        UNEVEN.to_dict("records"),
        UNEVEN.set_index("participant")[["onset", "label"]],
        UNEVEN.astype({"label": "category", "onset": "Int64"}),
        UNEVEN.assign(onset=pd.to_timedelta(UNEVEN.onset, "s")),
        pl.DataFrame(UNEVEN.to_dict("list")),
    ):
        xr.testing.assert_equal(emgxr.epoch(ramps(), events, 0, 1).compute(), expected)


def test_the_record_replays_exactly_from_json_and_toml():
    events = UNEVEN.assign(rt=[0.1 + 0.2, NAN, 1, 2, 3, 4, 5], seen=True, note=None, n=range(7))
    ds = ramps()
    epochs = emgxr.epoch(ds, events, -0.1, 0.5)
    xr.testing.assert_identical(replayed(ds, epochs), epochs)
    columns = json.loads(epochs.attrs["steps"])[-1]["events"]
    toml = "\n".join(f"{name} = {json.dumps(values)}" for name, values in columns.items())
    xr.testing.assert_identical(emgxr.epoch(ds, tomllib.loads(toml), -0.1, 0.5), epochs)


def test_steps_and_features_on_epochs_equal_those_on_each_stretch_alone():
    study = emgxr.simulate(participants=2, duration=4, missing=0.002, seed=3)
    events = table(("01", 1, "a"), ("01", 3.5, "b"), ("02", 2, "b"))

    def features(ds):
        return emgxr.extract_features(emgxr.clean(ds, mains=50, screen="hampel"), segment=0.1)

    cube = features(emgxr.epoch(study, events, -0.5, 1)).compute()
    for (person, onset, _), place in zip(events.values, [0, 1, 1], strict=True):
        first = round((onset - 0.5) * 2000)
        alone = emgxr.from_array(study.signal.sel(participant=person)[:, first:][:, :3000], 2000)
        assert_allclose(cube.sel(participant=person, epoch=place), features(alone)[0], rtol=1e-6)
    assert cube.sel(participant="02", epoch=0).isnull().all()


def test_valid_and_other_variables_are_cut_too():
    ds = ramps()
    ds = ds.assign(
        valid=ds.signal % 2 == 0, force=("time", np.arange(100)), age=("participant", [3, 4])
    )
    epochs = emgxr.epoch(ds, table(("01", 0, "a"), ("02", 1, "a")), -0.1, 0.2)
    assert epochs.valid[0, 0, 0].values.tolist() == [False, True, False]
    assert_array_equal(epochs.force[:, 0], [[NAN, 0, 1], [9, 10, 11]])
    assert epochs.age.values.tolist() == [3, 4]


def test_it_works_on_transposed_and_computed_studies():
    expected = emgxr.epoch(ramps(), UNEVEN, -2, 3)
    for ds in (ramps().compute(), ramps().transpose("time", "channel", "participant")):
        xr.testing.assert_identical(emgxr.epoch(ds, UNEVEN, -2, 3), expected)


def test_building_computes_nothing_and_the_graph_pickles(no_compute):
    study, truth = emgxr.simulate(trials=2, truth=True)
    scaled = emgxr.normalize(smooth := emgxr.smooth(study), smooth.sel(trial="1"))
    epochs = emgxr.baseline(emgxr.epoch(scaled, truth.events, -0.2, 0.5), -0.2, 0, "zscore")
    for result in (epochs, emgxr.time_normalize(scaled, truth.events)):
        assert dask.is_dask_collection(pickle.loads(pickle.dumps(result)).envelope)


def test_thousands_of_epochs_from_half_a_day_take_few_tasks():
    study = emgxr.simulate(participants=1, channels=8, duration=12 * 3600, interval=None)
    onsets = np.arange(1, 43_000, 10.0)
    epochs = emgxr.epoch(study, onsets, -0.2, 0.8)
    assert len(epochs.signal.data.dask) < 3 * study.signal.data.npartitions
    assert np.prod(epochs.signal.data.chunksize) <= 2**21
    assert_array_equal(epochs.signal[0, -1], study.signal[0, :, 85_981_600:85_983_600])


@settings(max_examples=15)
@given(
    lengths=st.tuples(st.just(60), st.integers(1, 60)),
    rows=st.lists(
        st.tuples(st.sampled_from(["01", "02"]), st.integers(-5, 65), st.sampled_from("abc")),
        min_size=1,
        max_size=8,
    ),
    window=st.tuples(st.integers(-20, 5), st.integers(2, 30)),
    seams=st.sets(st.integers(1, 59), max_size=8),
    people=st.integers(1, 2),
    budget=st.sampled_from([1, 100, 2**21]),
)
@pytest.mark.filterwarnings("ignore:.*wholly outside")
def test_any_chunks_give_the_samples_that_slicing_gives(
    lengths, rows, window, seams, people, budget
):
    ds = ramps(lengths)
    ds["signal"] = ds.signal.where(ds.signal % 7 != 0)
    whole = np.pad(ds.signal.values, [(0, 0), (0, 0), (50, 50)], constant_values=NAN)
    ds = ds.chunk(participant=people, time=tuple(np.diff([0, *sorted(seams), 60]).tolist()))
    first, size = window
    events = table(*rows).assign(onset=lambda t: t.onset / 10, row=range(len(rows)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gather, "CHUNK_VALUES", budget)
        patch.setattr(gather, "time_chunk", lambda points, rows: max(budget, 7))
        epochs = emgxr.epoch(ds, events, first / 10, (first + size) / 10).compute()
    assert epochs.onset.count() == len(rows)
    for row, (person, sample, label) in enumerate(rows):
        own = epochs.sel(participant=person)
        own = own.isel(epoch=int(np.flatnonzero((own.row == row) & own.onset.notnull())[0]))
        assert own.label == label
        assert_array_equal(own.signal, whole[int(person) - 1, :, 50 + sample + first :][:, :size])
    assert epochs.signal.where(epochs.onset.isnull()).count() == 0


def test_labels_that_chunking_made_lazy_still_match():
    ds = ramps().assign_coords(source=("participant", np.array(["a.csv", "b.csv"], object)))
    epochs = emgxr.epoch(ds.chunk(participant=1), {"source": ["b.csv"], "onset": [1]}, 0, 1)
    assert_array_equal(epochs.onset, [[NAN], [1]])


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_results_survive_saving_and_replay_from_their_recipe(tmp_path, suffix):
    ds = emgxr.rectify(ramps())
    events = UNEVEN.assign(seen=True, said=[*"uvwxyz", None], rt=np.arange(7))
    scaled = emgxr.normalize(ds, ds)
    epochs = emgxr.baseline(emgxr.epoch(scaled, events, -0.2, 0.3), None, 0)
    for k, result in enumerate([epochs, emgxr.time_normalize(scaled, events)]):
        emgxr.save(result, tmp_path / f"{k}{suffix}")
        xr.testing.assert_equal(emgxr.load(tmp_path / f"{k}{suffix}"), result)
        emgxr.save(result, tmp_path / f"{k}.toml")
        xr.testing.assert_identical(emgxr.apply_recipe(ramps(), tmp_path / f"{k}.toml"), result)
