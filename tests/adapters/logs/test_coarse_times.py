"""Whole-second stamps on faster data."""

import numpy as np
import pytest

from streamkoop.adapters import read_log
from streamkoop.adapters.logs import intake
from streamkoop.adapters.outputs.csv_tables import RECORD_COLUMNS

FIFTHS = np.arange(3, 102)


@pytest.fixture
def read(tmp_path):
    def read(times, values, header="time,x\n", row="{},{}\n", **options):
        (tmp_path / "log").write_text(header + "".join(map(row.format, times, values)))
        return read_log(tmp_path / "log", **options)

    return read


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(("unit", "word"), [(1, "second"), (60, "minute")])
def test_readings_get_their_true_times_back(read, order, unit, word, monkeypatch, caplog):
    monkeypatch.setattr(intake, "_ROWS_AT_ONCE", 7)
    log = read((FIFTHS // 5 * unit)[::order], FIFTHS[::order])
    np.testing.assert_allclose(log.times, FIFTHS / 5 * unit)
    np.testing.assert_array_equal(log.values, FIFTHS)
    assert f"about 5 readings in each; spread them over their {word}" in caplog.text


def test_partial_seconds_around_a_pause_keep_the_pace(read):
    fifths = FIFTHS[(FIFTHS < 42) | (FIFTHS > 62)]
    np.testing.assert_allclose(read(fifths // 5, fifths).times, fifths / 5)


def test_a_steady_sensor_follows_the_others_in_any_format(read):
    log = read(FIFTHS // 5, FIFTHS, "", '{{"time": {}, "x": {}, "steady": 1}}\n')
    np.testing.assert_allclose(log.times, np.repeat(FIFTHS / 5, 2))


def test_a_rate_that_is_no_whole_number_loses_nothing(read):
    true = np.arange(100) / 1.5
    log = read(true.astype(int), true)
    assert (np.diff(log.times) > 0).all()
    np.testing.assert_allclose(log.times, true, atol=0.7)


@pytest.mark.parametrize(
    ("times", "values"),
    [
        (FIFTHS // 2, FIFTHS // 2),
        (FIFTHS // 2, FIFTHS // 2 + (FIFTHS % 30 == 0) / 2),
        (FIFTHS - (FIFTHS % 10 == 0), FIFTHS),
        (FIFTHS // 5 * 10, FIFTHS),
        (FIFTHS // 5 / 2, FIFTHS),
    ],
    ids=["copies", "copies with conflicts", "conflicts", "a slow clock", "a fine clock"],
)
def test_other_repeats_are_left(read, times, values, caplog):
    np.testing.assert_array_equal(read(times, values).times, times)
    assert "spread" not in caplog.text


def test_a_record_is_never_spread_nor_a_log_that_is_to_be_kept(read):
    record = read(FIFTHS // 5, FIFTHS, ",".join(RECORD_COLUMNS) + "\n", "{},x,{},,,0\n")
    kept = read(FIFTHS // 5, FIFTHS, same_times="keep")
    assert record.times.tolist() == kept.times.tolist() == (FIFTHS // 5).tolist()
