"""A fleet on a made-up wall clock, beside a lone stream for each of its assets."""

import csv
import io
import json
import math
import zipfile
from collections import defaultdict
from pathlib import Path

import pytest
from live_streams import StreamRig, at, keep_states, message, replayed_states

from streamkoop import InputError
from streamkoop.adapters.fleet.live import Fleet
from streamkoop.adapters.fleet.options import FleetOptions
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.payloads.decoder import Message
from streamkoop.adapters.readings.assets import AssetPattern, file_name
from streamkoop.adapters.readings.skips import Skips

SETTINGS = {"step": 1.0, "lateness": 0.5}
PATTERN = AssetPattern("plant/{asset}/#")


class FleetRig:
    def __init__(self, settings=SETTINGS, max_assets=100, idle_after=None, **options):
        self.skips, self.states = Skips(), defaultdict(dict)
        limits = FleetOptions(PATTERN, max_assets, idle_after)
        self.fleet = Fleet(settings, StreamOptions(**options), limits, self.skips)
        self.fleet.on_load.append(
            lambda asset, stream: stream.pipeline.sinks.append(keep_states(self.states[asset]))
        )
        self.fleet.resume()

    def send(self, messages, *, caught_up=True):
        for one in sorted(messages, key=lambda one: one.arrival_ns):
            self.fleet.idle(one.arrival_ns, caught_up=caught_up)
            self.fleet.take([one])

    def kill(self):
        for stream in self.fleet.streams.values():
            stream.store.wait()
        self.fleet._lock.close()


def readings(asset, seconds, *, skew=0.0):
    """Two sensors at their own rates."""
    times = [
        (name, t + 0.1 * n) for t in seconds for n, name in enumerate("xy") if t % (n + 1) == 0
    ]
    return [message(f"plant/{asset}/{name}", t + 0.01, t + skew) for name, t in times]


def on_own_time(asset, seconds):
    return [
        Message(f"plant/{asset}/x", json.dumps({"time": t, "value": t % 7}).encode(), at(t))
        for t in seconds
    ]


def alone(messages):
    rig = StreamRig()
    rig.send(*(one._replace(topic=one.topic.split("/", 2)[2]) for one in messages))
    rig.stream.close()
    return rig.states


def test_each_asset_has_its_own_clock_and_no_bad_one_affects_another(monkeypatch):
    monkeypatch.setattr("streamkoop.settings.MAX_SENSORS", 256)
    streams = {
        "sound": readings("sound", range(60)),
        "ahead": readings("ahead", range(60), skew=3600),
        "uptime": on_own_time("uptime", range(60)),
    }
    junk = [Message("plant/junk/x", b"\xff{", at(t)) for t in range(60)]
    junk += [message(f"plant/wide/{n}", 5) for n in range(300)]
    junk += [message("plant/wild/x", t, t * 1e7, 1e300) for t in range(60)]
    rig = FleetRig()

    def break_one(asset, stream):
        if asset == "broken":
            stream.pipeline.taps.append(lambda block: 1 / 0)

    rig.fleet.on_load.append(break_one)
    rig.send([*junk, *readings("broken", range(50)), *(m for own in streams.values() for m in own)])
    assert rig.fleet.count_by_state() == {"in_memory": 6, "put_away": 0, "left_out": 1}
    rig.fleet.close()
    for asset, messages in streams.items():
        assert rig.states[asset] == alone(messages)
        assert len(rig.states[asset]) >= 59
    skipped = {asset: stats.skips.count for asset, stats in rig.fleet.asset_stats.items()}
    assert skipped.items() >= {"sound": 0, "junk": 60, "wide": 44, "broken": 75}.items()


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_large_fleet_closes_its_ticks_together_with_the_same_states(
    tmp_path, monkeypatch, is_killed
):
    monkeypatch.setattr("streamkoop.adapters.fleet.live._MANY_ASSETS", 1)
    streams = {asset: readings(asset, range(30)) for asset in "ab"}
    messages = sorted([*streams["a"], *streams["b"]], key=lambda one: one.arrival_ns)
    rig = FleetRig(checkpoint=tmp_path)
    rig.send(messages[:-12])
    rig.fleet.idle(messages[-13].arrival_ns, caught_up=True)
    before = len(rig.states["a"])
    rig.fleet.take(messages[-12:])
    assert len(rig.states["a"]) == before
    if is_killed:
        rig.kill()
        rig = FleetRig(checkpoint=tmp_path)
    for _ in streams:
        rig.fleet.idle(messages[-1].arrival_ns, caught_up=True)
    for asset, own in streams.items():
        assert len(rig.states[asset]) >= 28
        assert rig.states[asset].items() <= alone(own).items()
    rig.fleet.close()


def test_messages_with_no_place_are_counted():
    rig = FleetRig(max_assets=2)
    topics = ["plant/a/x", "plant/b", "plant/c/x", "office/x", "plant/d/set", "plant/\n/x"]
    rig.send(message(topic, 0) for topic in [*topics, f"plant/{'é' * 99}/x"])
    rig.fleet.close()
    assert {a: t.sensors for a, t in rig.fleet.asset_stats.items()} == {
        "a": ("x",),
        "b": ("value",),
    }
    counts = rig.fleet.counts()
    assert (counts["messages"], counts["unassigned"], counts["ignored"]) == (7, 4, 1)
    assert rig.skips.count == 4


def test_an_idle_asset_is_put_away_and_goes_on_as_if_it_had_stayed(tmp_path):
    rig = FleetRig(checkpoint=tmp_path, idle_after=10)
    shift, steady = (
        on_own_time("shift", [*range(40), *range(70, 100)]),
        readings("steady", range(100)),
    )
    rig.send(m for m in shift + steady if m.arrival_ns < at(69))
    assert list(rig.fleet.streams) == ["steady"]
    assert rig.fleet.count_by_state()["put_away"] == 1
    rig.send(m for m in shift + steady if m.arrival_ns >= at(69))
    rig.fleet.close()
    assert len(rig.states["shift"]) >= 98
    assert rig.states["shift"].items() <= alone(shift).items()


def test_on_a_full_disk_an_idle_asset_stays_in_memory(tmp_path, monkeypatch):
    rig = FleetRig(checkpoint=tmp_path, idle_after=5)

    def fail(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("streamkoop.adapters.live.folder_store.write_durably", fail)
        rig.send(readings("a", range(3)) + readings("b", range(20)))
        assert set(rig.fleet.streams) == {"a", "b"}
    rig.send(readings("b", range(20, 25)))
    assert set(rig.fleet.streams) == {"b"}
    rig.fleet.close()


@pytest.mark.parametrize("end", ["kill", "close"])
def test_a_restart_changes_no_state(tmp_path, end):
    streams = {asset: readings(asset, range(80)) for asset in ("a", "A", "..")}
    messages = [one for own in streams.values() for one in own]
    first = FleetRig(checkpoint=tmp_path, checkpoint_every=15)
    first.send(m for m in messages if m.arrival_ns < at(40))
    (first.kill if end == "kill" else first.fleet.close)()
    second = FleetRig(checkpoint=tmp_path, max_assets=3)
    second.send([message("plant/new/x", 40), *(m for m in messages if m.arrival_ns >= at(40))])
    second.fleet.close()
    assert set(second.states) == set(streams)
    for asset, own in streams.items():
        states = first.states[asset] | second.states[asset]
        assert len(states) >= 79
        assert states.items() <= alone(own).items()


def test_after_a_kill_a_silent_assets_last_states_go_out_again(tmp_path):
    first = FleetRig(checkpoint=tmp_path)
    first.send(on_own_time("a", range(10)))
    first.kill()
    second = FleetRig(checkpoint=tmp_path)
    second.fleet.idle(at(20), caught_up=True)
    second.fleet.close()
    assert second.states == first.states != {}


def test_a_damaged_asset_is_left_out_and_tried_again(tmp_path):
    first = FleetRig(checkpoint=tmp_path)
    first.send(readings("a", range(5)) + readings("b", range(5)))
    first.fleet.close()
    (checkpoint,) = (tmp_path / "assets" / file_name("a")).glob("*.zip")
    checkpoint.write_bytes(b"rot")
    rig = FleetRig(checkpoint=tmp_path)
    rig.send(readings("a", range(5, 9)) + readings("b", range(5, 9)))
    assert "damaged" in rig.fleet.asset_stats["a"].failure
    assert (list(rig.states), rig.fleet.asset_stats["a"].skips.count) == (["b"], 6)
    assert checkpoint.read_bytes() == b"rot"
    checkpoint.unlink()
    rig.send(readings("a", range(70, 75)))
    assert rig.fleet.count_by_state()["in_memory"] == 2
    rig.fleet.close()


def test_an_assets_damaged_checkpoint_outlasts_later_saves(tmp_path):
    for seconds in (range(10), range(10, 20), range(20, 30), range(30, 40), range(40, 50)):
        if seconds[0] == 20:
            max(tmp_path.glob("assets/*/checkpoint-*.zip")).write_bytes(b"rot")
        rig = FleetRig(checkpoint=tmp_path)
        rig.send(readings("a", seconds))
        pipeline = rig.fleet.streams["a"].pipeline
        rig.fleet.close()
    assert pipeline.readings == 75
    assert [path.read_bytes() for path in tmp_path.glob("assets/*/*.damaged")] == [b"rot"]


def test_a_folder_is_for_one_process_one_kind_of_run_and_one_set_of_settings(tmp_path):
    rig = FleetRig(checkpoint=tmp_path / "fleet")
    with pytest.raises(InputError, match="in use"):
        FleetRig(checkpoint=tmp_path / "fleet")
    rig.fleet.close()
    with pytest.raises(InputError, match=r"step 1.0 \(now 2.0\)"):
        FleetRig(SETTINGS | {"step": 2.0}, checkpoint=tmp_path / "fleet")
    with pytest.raises(InputError, match="saved with --assets"):
        StreamRig(checkpoint=tmp_path / "fleet")
    StreamRig(checkpoint=tmp_path / "lone").stream.close()
    with pytest.raises(InputError, match="saved without --assets"):
        FleetRig(checkpoint=tmp_path / "lone")


@pytest.mark.parametrize(("delay", "goes_on"), [(0.05, True), (30, False)])
def test_in_a_busy_fleet_a_silent_asset_goes_on_unless_the_others_are_behind(delay, goes_on):
    rig = FleetRig()
    rig.send(readings("silent", range(3)))
    for second in range(3, 12):
        arrival = second + delay
        rig.fleet.take([message(f"plant/{n}/x", arrival, second) for n in range(6)])
        rig.fleet.idle(at(arrival), caught_up=False)
    assert (max(rig.states["silent"]) >= at(8)) == goes_on


def test_replaying_the_record_gives_each_assets_states(cli, tmp_path):
    record = tmp_path / "record.csv"
    rig = FleetRig(record=record, rename={"y": "flow"})
    rig.send(readings("a", range(30)) + readings("b", range(30)) + on_own_time("c", range(1, 30)))
    rig.fleet.close()
    replayed = defaultdict(list)
    for path in (record, tmp_path / "record.seconds.csv"):
        for row in csv.DictReader(io.StringIO(cli("replay", path, "--assets", PATTERN.text).out)):
            replayed[row["asset"]].append(float(row["x" if row["asset"] == "c" else "flow"] or 0))
    for asset, name in {"a": "flow", "b": "flow", "c": "x"}.items():
        assert replayed[asset] == [s.get(name, [0])[0] for s in rig.states[asset].values()]


@pytest.mark.parametrize("pace", [[], ["--speed", "1e9"]])
def test_a_fleets_record_keeps_late_readings_across_a_kill(cli, tmp_path, pace):
    options = {"record": tmp_path / "record.csv", "checkpoint": tmp_path / "saved"}
    messages = readings("a", range(90)) + readings("b", [*range(30), *range(50, 90)])
    messages += [message(f"plant/{a}/lab", t + 0.7, t - 12) for a in "ab" for t in range(5, 90, 8)]
    first = FleetRig(**options)
    first.send(one for one in messages if one.arrival_ns < at(45.8))
    first.kill()
    second = FleetRig(**options)
    second.send(one for one in messages if one.arrival_ns >= at(45.8))
    second.fleet.close()
    assert len(options["record"].read_text().splitlines()) == 1 + len(messages)
    outcome = cli("replay", options["record"], "--assets", PATTERN.text, "--step", "1", *pace)
    for asset in "ab":
        live, replayed = first.states[asset] | second.states[asset], replayed_states(outcome, asset)
        assert "lab" in live[at(87)]
        assert live == {time: replayed[time] for time in live}


def test_a_format_1_folder_opens_whole_and_goes_on(tmp_path):
    """It was left by a kill after `readings("pump 7", range(100))`, and is never made again."""
    with zipfile.ZipFile(Path(__file__).parents[2] / "stored/format-1-fleet.zip") as archive:
        archive.extractall(tmp_path)
    rig = FleetRig(checkpoint=tmp_path)
    rig.send(readings("pump 7", range(100, 110)))
    stream = rig.fleet.streams["pump 7"]
    rig.fleet.close()
    assert (stream.pipeline.readings, stream.pipeline.estimator.segments) == (165, 1)
    assert rig.states["pump 7"][at(105)]["x"][0] == pytest.approx(math.sin(105), abs=0.05)


def test_old_times_are_believed_and_ticks_go_on_when_the_hosts_clock_steps_back():
    rig = FleetRig()
    for t in range(60):
        host = t - 300 * (t >= 30)
        rig.send(
            [
                message("plant/lab/result", host, host - 3600, 40),
                message("plant/lab/flow", host + 0.1),
                message("plant/cached/heat", host + 0.2, -259_200),
                *[message("plant/logger/tank", host + 0.3, t, 50)] * (not 10 <= t < 20),
                *[message("plant/logger/tank", host + 0.3, 360 * t - 7200, 10)] * (10 <= t < 20),
            ]
        )
    assert not rig.states["cached"]
    assert rig.fleet.streams["lab"].pipeline.estimator.status()["result"].late == 60
    for asset in ("lab", "logger"):
        assert {at(t) for t in (*range(1, 28), *range(-269, -243))} <= rig.states[asset].keys()
        assert min(rig.states[asset]) >= at(-271)
    assert {round(state["tank"][0]) for state in rig.states["logger"].values()} == {50}
