from collections import defaultdict

import pytest
from live_streams import NOW, StreamRig, at, message

from streamkoop.adapters.payloads.decoder import Message


def plant(seconds, **skews):
    return [message(name, t + 0.01, t + skew) for t in seconds for name, skew in skews.items()]


@pytest.mark.parametrize("skew", [0.9, 3, 47, 3600, 19_800, 40_000_000, -400_000_000])
@pytest.mark.parametrize("order", [("good", "bad"), ("bad", "good")])
def test_a_wrong_clock_makes_nobody_late_and_is_reported_once(skew, order, caplog):
    rig = StreamRig()
    rig.send(*plant(range(30), **{name: skew * (name == "bad") for name in order}))
    assert "good" not in rig.untimely()
    assert rig.untimely().get("bad", 0) <= 1
    assert max(rig.states) == at(28)
    assert caplog.text.count("the clock of 'bad'") == 1


def given_times(rig):
    """By sensor, the times that will reach the estimator."""
    times = defaultdict(list)
    rig.stream.pipeline.taps.append(
        lambda block: [times[sensor].append(time_ns) for sensor, time_ns, _ in block.rows()]
    )
    return times


@pytest.mark.parametrize("delay", [3, 120, 900, 3600, 5400, 7200, 11_000, 200_000])
def test_a_steady_delay_is_no_wrong_clock(delay):
    rig = StreamRig()
    times = given_times(rig)
    rig.send(*plant(range(30), flow=0, lab=-delay))
    assert list(rig.untimely()) == ["lab"]
    assert times["lab"] == [at(t - delay) for t in range(30)]
    assert list(rig.states) == [at(t) for t in range(29)]
    assert ("lab" in rig.states[at(28)]) == (delay < 16_000)


def test_a_result_that_opens_the_stream_is_kept():
    rig = StreamRig({"step": 60.0, "lateness": 0.5})
    rig.send(message("lab", 0, -3000, value=7), *plant(range(1, 200, 20), flow=0))
    assert (rig.stream.counts()["abandoned"], rig.states[at(120)]["lab"][0]) == (0, 7)


@pytest.mark.parametrize("hours", [0.1, 1, 6, 72])
def test_a_backlog_beside_live_readings_keeps_its_times_and_leaves_theirs(hours):
    rig = StreamRig()
    times, stored = given_times(rig), [round(hours * (30 * k - 3600)) for k in range(120)]
    for t in range(40):
        backlog = stored[12 * (t - 10) : 12 * (t - 9)] if 10 <= t < 20 else []
        rig.send(*plant([t] * (t % 2), pump=0), *plant([t] * (not backlog), tank=0))
        rig.send(*(message("tank", t + 0.1 + n / 20, old) for n, old in enumerate(backlog)))
    assert rig.untimely() == {"tank": 120}
    assert times["tank"][10:130] == list(map(at, stored))
    assert list(rig.states) == [at(t) for t in range(39)]


def test_a_stream_that_lags_as_a_whole_ticks_on_at_its_own_time():
    rig = StreamRig()
    rig.send(*plant(range(20), a=-200))
    rig.stream.idle(at(60), caught_up=True)
    assert (rig.untimely(), list(rig.states)) == ({}, [at(t - 200) for t in range(59)])


@pytest.mark.parametrize("opens", [False, True])
def test_a_western_zone_is_corrected_after_five_steady_seconds(opens):
    rig = StreamRig()
    skews = {"bad": -18_000, "good": 0} if opens else {"good": 0, "bad": -18_000}
    rig.send(*plant(range(30), **skews))
    assert (rig.untimely(), rig.stream.counts()["abandoned"]) == ({"bad": 5}, 0)


@pytest.mark.parametrize(("suffix", "offsets"), [("", {"t": -3600 * 10**9}), ("Z", {})])
def test_an_hour_behind_is_local_time_only_in_a_date_that_names_no_zone(suffix, offsets):
    rig = StreamRig()
    for t in range(20):
        payload = f'{{"Time": "2027-01-15T07:00:{t:02}{suffix}", "x": 1}}'.encode()
        rig.send(*plant([t], good=0), Message("t", payload, at(t + 0.1)))
    assert rig.stream.clocks.offsets == offsets


@pytest.mark.parametrize("wrong", [40, 40_000_000, -400_000_000])
def test_a_delay_is_believed_again_once_a_wrong_clock_is_set(wrong):
    rig = StreamRig()
    times = given_times(rig)
    rig.send(*plant(range(10), flow=0, lab=wrong), *plant(range(10, 30), flow=0, lab=-120))
    rig.status()
    assert times["lab"][10:] == [at(t - 120) for t in range(10, 30)]


def test_local_time_is_shifted_by_exactly_its_zone_until_the_clock_is_set():
    rig = StreamRig()
    times = given_times(rig)
    rig.send(*(message("a", t + 0.2, t + 19_800 * (t < 10)) for t in range(20)))
    rig.status()
    # The first right time could also be a backlog's, in local time.
    assert times["a"] == [at(t - 19_800 * (t == 10)) for t in range(20)]


def test_a_named_zone_needs_no_shift():
    rig = StreamRig(timezone="Asia/Tokyo")
    rig.send(Message("t", b'{"Time": "2027-01-15T17:00:00", "x": 1}', at(0.1)))
    rig.stream.close()
    assert (list(rig.states), rig.stream.counts()["shifted"]) == ([at(0)], 0)


@pytest.mark.parametrize("bare", [False, True])
def test_a_backlog_keeps_its_times(bare):
    rig, unbroken = StreamRig(), StreamRig()
    unbroken.send(*plant(range(220), a=0, b=3600))
    rig.send(*plant(range(10), a=0, b=3600))
    rig.stream.idle(at(199), caught_up=False)
    for index, old in enumerate(plant(range(10, 200), a=0, b=3600)):
        arrival = 199.5 + index / 1000
        extra = [message("bare", arrival)] * (bare and index % 2 == 0)
        rig.send(*extra, old._replace(arrival_ns=at(arrival)), caught_up=False)
    rig.send(*plant(range(200, 220), a=0, b=3600))
    assert not rig.untimely()
    assert bare or rig.states == unbroken.states


@pytest.mark.parametrize("start", [-NOW, -90_000_000, -100, 0])
@pytest.mark.parametrize("speed", [3, 1000])
def test_a_fast_replay_is_driven_by_its_timestamps_alone(start, speed):
    rig = StreamRig()
    rig.send(*(message(name, t / speed, start + t) for t in range(300) for name in "ab"))
    rig.stream.idle(at(5000), caught_up=True)
    assert list(rig.states) == [at(start + t) for t in range(299)]
    assert (rig.untimely(), rig.stream.counts()["shifted"]) == ({}, 0)


def test_one_unreadable_time_does_not_end_a_replay():
    rig = StreamRig()
    messages = [message("a", t / 100, t - 9_000_000) for t in range(50)]
    messages[20] = messages[20]._replace(payload=b'{"time": "soon", "value": 0.5}')
    rig.send(*messages)
    assert list(rig.states) == [at(t - 9_000_000) for t in range(49)]


def test_ticks_go_on_in_silence_but_only_when_caught_up():
    rig = StreamRig()
    rig.send(*(message("a", t) for t in range(10)))
    rig.stream.idle(at(30), caught_up=False)
    assert max(rig.states) == at(8)
    rig.stream.idle(at(30), caught_up=True)
    assert max(rig.states) == at(29)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("per_second", [1, 1000])
def test_an_uptime_that_comes_first_costs_the_plant_nothing(dated, per_second):
    rig = StreamRig({"lateness": 0.5})
    rig.send(message("up", -1, 50 * per_second - NOW))
    for t in range(60):
        rig.send(message("up", t, (51 + t) * per_second - NOW))
        rig.send(message("plant", t + 0.01, t if dated else None))
    assert (rig.skips.count, rig.untimely(), rig.stream.counts()["abandoned"]) == (0, {}, 2)
    assert set(rig.states[at(58)]) == {"up", "plant"}


def test_a_stray_bare_value_does_not_end_a_simulation():
    rig = StreamRig()
    for t in range(10):
        rig.send(message("a", t, t - NOW), message("b", t, t - NOW), message("stray", t))
    assert (rig.skips.count, max(rig.states)) == (10, 8 * 10**9)


def test_every_field_is_used_or_counted(monkeypatch):
    monkeypatch.setattr("streamkoop.settings.MAX_SENSORS", 256)
    rig = StreamRig(exclude=["*/rssi"], rename={"t/x": "level"}, time_field="when")
    payload = b'{"when": %d, "x": 1, "rssi": -60, "mode": "eco", "y": null}' % NOW
    rig.send(Message("t", payload, at(0)), Message("u", b"\xff", at(0)))
    rig.send(*(message(f"s{number}", 0) for number in range(300)))
    counts, status = rig.stream.counts(), rig.status()
    assert (counts["messages"], counts["excluded"], counts["not_numbers"]) == (302, 1, 2)
    assert (next(iter(status)), len(status), rig.skips.count) == ("level", 256, 1 + 45)
