import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import emgxr
from emgxr import EmgError, EmgWarning, motor_units
from tests.motor_units.simulation import agreement, identities, simulate, trains_of

THEIR_NAMES = {
    "n": "n_discharges",
    "rel_RT": "recruitment_threshold",
    "rel_DERT": "derecruitment_threshold",
    "DR_all": "rate",
    "DR_rec": "rate_recruitment",
    "DR_derec": "rate_derecruitment",
    "DR_all_steady": "rate_plateau",
    "DR_start_steady": "rate_plateau_start",
    "DR_end_steady": "rate_plateau_end",
    "SIL": "silhouette",
    "PNR": "pnr",
    "STA_p2p_max": "amplitude",
} | {
    f"{theirs}_{part}": f"{ours}{suffix}"
    for theirs, ours in (("COVisi", "interval_cv"), ("DRvar", "rate_cv"))
    for part, suffix in zip(
        ("all", "rec", "derec", "steady"),
        ("", "_recruitment", "_derecruitment", "_plateau"),
        strict=True,
    )
}


def test_the_reference_units_give_openhdemgs_values(otb_file, recordings):
    theirs = json.loads((recordings / "motor-units/openhdemg-values.json").read_text())
    units = motor_units.read(otb_file)
    table = motor_units.measure(units, plateau=np.array(theirs["steady_samples"]) / 2048)
    for name, column in THEIR_NAMES.items():
        np.testing.assert_allclose(table[column], [*theirs["units"][name].values()], rtol=1e-6)
    speeds = motor_units.velocity(units, channels=units.channel.values[28:34], spacing=8).velocity
    np.testing.assert_allclose(speeds, [*theirs["units"]["CV_col2_dd_31_34"].values()], atol=1e-4)


def test_measures_of_a_worked_example():
    times = np.array([1, 1.1, 1.3, 1.4, 1.9, np.nan])
    units = xr.Dataset({"discharges": (("motor_unit", "discharge"), [times])}, {"motor_unit": [7]})
    row = motor_units.measure(units, plateau=(1.05, 1.5)).iloc[0]
    assert (row.motor_unit, row.n_discharges, row.derecruitment_time) == (7, 5, 1.9)
    rates = [row.rate, row.rate_recruitment, row.rate_derecruitment, row.rate_plateau]
    assert rates == pytest.approx([27 / 4, 25 / 3, 17 / 3, 7.5])
    assert row.interval_cv_plateau == pytest.approx(100 * 0.005**0.5 / 0.15)


def test_thresholds_and_the_plateau_come_from_the_force(units):
    table = motor_units.measure(units)
    np.testing.assert_allclose(table.recruitment_threshold, [1, 2, 3, 4], atol=0.03)
    np.testing.assert_allclose(table.rate_plateau, [14, 13.3, 12.6, 11.9], rtol=0.05)
    assert table.plateau_start[0] == pytest.approx(0.9, abs=0.05)
    assert table.attrs["units"]["recruitment_threshold"] == "N"
    pulling = motor_units.measure(units.assign(force=-units.force).sel(motor_unit=2))
    assert pulling.plateau_start.tolist() == [table.plateau_start[0]]
    with pytest.raises(EmgError, match="could be the force"):
        motor_units.measure(units.rename(force="x").assign(y=units.force))


def test_velocity_is_that_of_the_simulation_along_columns_or_rows(units, truth):
    np.testing.assert_allclose(motor_units.velocity(units).velocity, truth.velocity, rtol=0.01)
    turned = units.rename(row="column", column="row")
    np.testing.assert_allclose(motor_units.velocity(turned).velocity, truth.velocity, rtol=0.01)
    with pytest.raises(EmgError, match="not neighbours"):
        motor_units.velocity(units, channels=["1", "2", "3", "4"])
    with pytest.raises(EmgError, match="Give spacing="):
        motor_units.velocity(units.drop_vars("spacing"))


def test_a_potential_that_does_not_travel_has_no_velocity(units):
    standing = units.potential.isel(channel=0, drop=True) * units.row**2
    with pytest.warns(EmgWarning, match="4 of 4 units have no velocity"):
        assert motor_units.velocity(units.assign(potential=standing)).velocity.isna().all()


def test_units_are_tracked_within_a_muscle_and_strangers_are_not(units):
    truth = simulate(trial=1)
    later = emgxr.decompose(truth.study)
    assert identities(later, truth).tolist() == [0, 1, 2, 3]
    pair = [units.sel(motor_unit=[0, 1, 2]), later.sel(motor_unit=[3, 2, 1])]
    tracked = motor_units.track(pair)
    table = motor_units.measure(tracked).pivot(
        index="motor_unit", columns="recording", values="track"
    )
    assert (table[0] == table[1]).tolist() == [False, True, True, False]
    assert table.stack().nunique() == 4
    assert (tracked.similarity.sel(motor_unit=[1, 2]) > 0.99).all()
    assert motor_units.edit(tracked, drop=1, where={"recording": 0}).track.count() == 5
    with pytest.raises(EmgError, match="nothing to track"):
        motor_units.track(units)


def test_edits_change_the_discharges_and_the_quality_and_are_recorded(units, truth):
    times = trains_of(units)[1]
    false = round((times[20] + times[21]) * 1024) / 2048
    edited = motor_units.edit(
        units, truth.study, remove={1: [times[5] + 0.004]}, add={1: false}, drop=0
    )
    assert edited.motor_unit.values.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(trains_of(edited)[0], np.sort([*np.delete(times, 5), false]))
    assert edited.height.sel(motor_unit=1).values[0, 20] < 0.2
    assert edited.silhouette.sel(motor_unit=1) < units.silhouette.sel(motor_unit=1) - 0.005
    assert "1 discharge was added, 1 discharge was removed and 1 unit" in emgxr.describe(edited)
    step = json.loads(edited.attrs["steps"])[-1]
    del step["name"]
    xr.testing.assert_identical(motor_units.edit(units, truth.study, **step), edited)


def test_a_new_filter_finds_what_was_left_out(units, truth):
    edited = motor_units.edit(units, truth.study, remove={2: (3, 6)}, redetect=2)
    assert agreement(trains_of(edited)[2], truth.discharges[2]) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"remove": {0: [0.01]}}, "no discharge at 0.01 s"),
        ({"remove": {9: [1]}}, "names the unit 9"),
        ({"add": {0: [4096]}}, "Give times in seconds"),
        ({"add": [1.0]}, "not a dict"),
        ({"add": {0: [1]}, "drop": 0}, "both dropped and edited"),
    ],
)
def test_bad_edits_are_explained(units, truth, options, message):
    with pytest.raises(EmgError, match=message):
        motor_units.edit(units, truth.study, **options)


def test_an_edit_needs_the_units_own_study(units, truth):
    with pytest.raises(EmgError, match="Give the raw study"):
        motor_units.edit(units, redetect=0)
    with pytest.raises(EmgError, match="its participant is '2'"):
        motor_units.edit(units, truth.study.assign_coords(participant=["2"]), redetect=0)


def test_plots_draw_the_units_in_the_axes_given(units):
    figure, (a, b, c) = plt.subplots(3)
    assert emgxr.viz.plot_discharges(units, ax=a) is figure
    np.testing.assert_array_equal(a.collections[1].get_positions(), trains_of(units)[1])
    assert figure.axes[-1].get_ylabel() == "force (N)"
    emgxr.viz.plot_rates(units.sel(motor_unit=0), ax=b)
    assert np.nanmedian(b.lines[-1].get_ydata()) == pytest.approx(14, rel=0.05)
    emgxr.viz.plot_potentials(units.sel(motor_unit=0), differential=2, ax=c)
    assert len(c.collections[0].get_segments()) == 12
    plt.close(figure)
