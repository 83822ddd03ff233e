"""The report's section on an experiment: how many trials were kept, and the condition means."""

import io
import warnings
from itertools import takewhile

import pandas as pd
import xarray as xr
from matplotlib import style
from matplotlib.figure import Figure

from emgxr import schema
from emgxr.errors import EmgError, EmgWarning
from emgxr.record.operations import Step, ends_recipe
from emgxr.record.recipes import recorded, replay
from emgxr.timeaxis import Labelled
from emgxr.viz import labels, report_html
from emgxr.viz.conditions import plot_epochs

_MOST_CHANNELS, _ACROSS = 16, 4


def trials(cleaned: xr.Dataset, result: Labelled) -> str:
    """Nothing, unless the result was made from epochs or cycles."""
    steps = recorded(result)[len(recorded(cleaned)) :]
    waveforms = list(takewhile(lambda s: s["name"] != "average" and not ends_recipe(s), steps))
    if not any(map(_cuts, waveforms)):
        return ""
    # The picture shows whole epochs, also if only a part of each was measured.
    cut = next(k for k, step in enumerate(waveforms) if _cuts(step))
    whole = [s for k, s in enumerate(waveforms) if k < cut or s["name"] != "crop"]
    try:
        with warnings.catch_warnings(action="ignore", category=EmgWarning):  # They were given.
            epochs = replay(cleaned, whole, None)
            counted = _counts(_before_averaging(cleaned, result, steps, epochs))
            picture = _means(epochs)
    except EmgError as error:
        return report_html.text(f"The trials could not be cut again for this page. {error}", "note")
    note = "Trials kept, of those cut, for each channel. Then the mean of each condition."
    return report_html.text(note, "note") + report_html.table(counted) + picture


def _cuts(step: Step) -> bool:
    return step["name"] in ("epoch", "time_normalize")


def _before_averaging(
    cleaned: xr.Dataset, result: Labelled, steps: list[Step], epochs: xr.Dataset
) -> Labelled:
    """Whatever has the final `rejected` of each trial."""
    if {"epoch", "cycle"} & set(getattr(result, "dims", ())) and "duration" in result.coords:
        return result
    names = [step["name"] for step in steps]
    last = max((k for k, name in enumerate(names, 1) if name == "reject"), default=0)
    return replay(cleaned, steps[:last], None) if last else epochs


def _counts(obj: Labelled) -> pd.DataFrame:
    """A row for each participant and condition, and a column for each channel."""
    names = [
        n for n in ("duration", "rejected", "participant", "label", "channel") if n in obj.coords
    ]
    columns = xr.broadcast(*(xr.DataArray(schema.known(obj, name)) for name in names))
    table = pd.DataFrame(
        {n: column.values.ravel() for n, column in zip(names, columns, strict=True)}
    )
    table = table.assign(
        **{n: "" for n in ("rejected", "participant", "label", "channel") if n not in names}
    )
    table = table[table["duration"].notna() | (table["rejected"] != "")]

    def cell(reasons: pd.Series) -> str:
        lost = reasons[reasons != ""].value_counts()
        why = ", ".join(f"{count} {reason}" for reason, count in lost.items())
        return f"{len(reasons) - lost.sum()} of {len(reasons)}" + f" ({why})" * bool(why)

    cells = table.groupby(["participant", "label", "channel"], sort=False)["rejected"].agg(cell)
    wide = cells.unstack("channel", fill_value="none").reindex(columns=table["channel"].unique())
    wide = wide.reindex(
        sorted(wide.index, key=lambda row: [schema.natural_key(str(k)) for k in row])
    )
    wide.columns = labels.brief([str(name) or "Trials" for name in wide.columns])
    return wide.iloc[:, :_MOST_CHANNELS].rename_axis(["Participant", "Condition"]).reset_index()


def _means(epochs: xr.Dataset) -> str:
    epochs = epochs.isel(channel=slice(_MOST_CHANNELS), missing_dims="ignore")
    count = epochs.sizes.get("channel", 1)
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    with style.context(["default", {"font.size": 8.5}]):
        figure = Figure((11, (3 if down == 1 else 2.2) * down + 0.3), layout="constrained")
        every = [figure.add_subplot(down, across, k + 1) for k in range(count)]
        try:
            plot_epochs(epochs, spread="ci", ax=every)
        except EmgError as error:
            return report_html.text(f"No condition means are drawn. {error}", "note")
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=120, metadata={"Software": None})
    people = "participants" if epochs.sizes.get("participant", 1) > 1 else "trials"
    return report_html.figure(picture.getvalue(), f"Mean and 95% confidence interval of {people}")
