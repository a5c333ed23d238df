"""Whole-number times that state no unit are never given one in silence, where it is in doubt."""

import pytest

from streamkoop.adapters import read_log

FORMS = {
    "wide": ("time,a\n", "{},1\n"),
    "long": ("time,sensor,value\n", "{},a,1\n"),
    "channels": ("time,a,time,b\n", "{0},1,{0},2\n"),
    "json": ("", '{{"time": {}, "a": 1}}\n'),
    "serial": ("", "time={} a=1\n"),
}


@pytest.fixture(params=FORMS)
def read(request, tmp_path):
    def read(start, step, name="time", **options):
        header, row = (text.replace("time", name) for text in FORMS[request.param])
        (path := tmp_path / "log").write_text(
            header + "".join(row.format(start + k * step) for k in range(20))
        )
        return sorted(set(read_log(path, **options).times.tolist()))

    return read


@pytest.mark.parametrize(
    ("start", "step"),
    [(0, 10), (1203, 100), (84_213, 1), (5 * 10**6, 250), (17, 300), (0, 3000), (4 * 10**8, 250)],
)
def test_a_doubtful_unit_is_reported_once_until_it_is_given(read, caplog, start, step):
    read(start, step)
    [warning] = caplog.messages
    assert f"the time {start} may count seconds, or ms or µs" in warning
    assert "--time-unit" in warning
    caplog.clear()
    wanted = pytest.approx([(start + k * step) / 1000 for k in range(20)], abs=1e-9)
    assert read(start, step, time_unit="ms") == wanted
    assert read(start, step, name="time_ms") == wanted
    assert not caplog.messages


@pytest.mark.parametrize(
    ("start", "step"),
    [
        (0, 1),
        (0, 60),
        (7200, 3600),
        (0.5, 10),
        (17 * 10**8, 10),
        (17 * 10**11, 100),
        (6 * 10**8, 600),
    ],
)
def test_plausible_times_need_no_word(read, caplog, start, step):
    assert len(read(start, step)) == 20
    assert not caplog.messages
