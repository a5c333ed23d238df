import numpy as np
import pandas as pd
import pytest

from streamkoop import Estimator, InputError
from streamkoop.adapters import estimate_frame, read_log
from streamkoop.adapters.cli import main

TIMES = np.arange(400) / 10
WIDE = pd.DataFrame({"time": TIMES, "x": np.sin(TIMES), "y": np.cos(TIMES)})
WIDE.loc[WIDE.index % 4 != 1, "y"] = np.nan
LONG = WIDE.melt("time", var_name="sensor").dropna().sample(frac=1, random_state=0)


def test_a_frame_gives_what_replay_writes(tmp_path):
    log, states, settled = (tmp_path / name for name in ("log.csv", "states.csv", "settled.csv"))
    WIDE.to_csv(log, index=False)
    options = ["--horizon", "3", "-o", str(states), "--settled", str(settled)]
    assert main(["replay", str(log), *options]) == 0
    for path, keywords in ((states, {"horizon": 3}), (settled, {"settled": True})):
        written = pd.read_csv(path, index_col="time")
        pd.testing.assert_frame_equal(estimate_frame(WIDE, **keywords), written)
    direct = Estimator(step=0.1).update_many(*read_log(log))
    np.testing.assert_array_equal(direct.values[:, 0], estimate_frame(WIDE)["x"].iloc[:-1])


def test_a_shuffled_long_frame_gives_the_wide_ones_states():
    named = LONG.rename(columns={"time": "when", "sensor": "tag", "value": "reading"})
    states = estimate_frame(named, time="when", sensor="tag", value="reading")
    pd.testing.assert_frame_equal(states, estimate_frame(WIDE).rename_axis("when"), check_like=True)


@pytest.mark.parametrize("zone", [None, "Europe/Brussels"])
def test_dates_come_back_in_their_zone(zone):
    index = pd.date_range("2026-03-29 01:00", periods=400, freq="1min", tz=zone)
    states = estimate_frame(WIDE.drop(columns="time").set_index(index))
    assert states.index.tolist() == index.tolist()
    np.testing.assert_array_equal(states["y"], estimate_frame(WIDE)["y"])


def test_cells_that_are_no_numbers_are_reported(caplog):
    frame = WIDE.astype({"x": object})
    frame.loc[7, "x"] = "fault"
    assert estimate_frame(frame)["x"].notna().all()
    assert "'x' were not used: 1 invalid" in caplog.text


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (WIDE.drop(columns="time"), "no time column"),
        (LONG.rename(columns={"sensor": "tag"}), "'tag' holds no numbers"),
        (WIDE.astype({"time": str}), "to_datetime"),
        (WIDE.assign(time=TIMES + 1.7e12), "epochs"),
    ],
)
def test_a_frame_that_could_be_misread_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        estimate_frame(frame)
