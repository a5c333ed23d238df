"""Real workers and a real bridge, on a real broker."""

import csv
import io
import json
import re
from collections import defaultdict

import pytest
from brokers import Peer, wait_for

from streamkoop.simulators import Faults, simulate

# Each of the four partitions gets one, and the first gets two.
ASSETS = [f"pump {number}" for number in (0, 1, 2, 3, 10)]
OPTIONS = ["--step", "0.01", "--horizon", "3"]


@pytest.fixture
def worker(kafka, start, tmp_path):
    # A dead worker's partitions move after this long, not after 45 s.
    config = tmp_path / "worker.properties"
    config.write_text("session.timeout.ms=6000\nheartbeat.interval.ms=500\n")
    common = ["--publish", "out", "--partitions", 4, "--lateness", 0, "--kafka-config", config]
    return lambda *more: start("fleet", kafka.url, *common, *OPTIONS, *more)


def fleet_readings(assets, duration):
    """Rows of time, asset, sensor and value, in order of time."""
    rows = []
    for seed, asset in enumerate(assets):
        run = simulate("lorenz", duration=duration, faults=Faults(noise=0.01), seed=seed)
        times, values = run.times.round(6).tolist(), run.values.tolist()
        rows += [(t, asset, s, v) for t, s, v in zip(times, run.sensors, values, strict=True)]
    return sorted(rows)


def as_records(rows):
    """They are padded, as a checkpoint is due only once the records have its size."""
    return [
        {"key": asset, "value": json.dumps({"time": time, sensor: value}).ljust(230)}
        for time, asset, sensor, value in rows
    ]


def replayed(cli, tmp_path, rows):
    """Each state's values, sd and forecast by key, from `replay` in one process."""
    log = tmp_path / "log.csv"
    lines = (f"{time},{asset}/{sensor},{value!r}\n" for time, asset, sensor, value in rows)
    log.write_text("time,sensor,value\n" + "".join(lines))
    outcome = cli("replay", log, "--assets", "{asset}/#", *OPTIONS)
    assert outcome.code == 0, outcome.err
    last = {asset: time for time, asset, _, _ in rows}
    return {
        f"{row['asset']}/{float(row['time'])}": tuple(
            {name: float(row[name + field]) for name in "xyz" if row[name + field]}
            for field in ("", ".sd", ".forecast")
        )
        for row in csv.DictReader(io.StringIO(outcome.out))
        if float(row["time"]) < last[row["asset"]]  # Only a later reading closes a tick.
    }


def published(kafka, count):
    wait_for(lambda: len({record.key() for record in kafka.records("out.state")}) >= count)
    wait_for(lambda: len({record.key() for record in kafka.records("out.forecast")}) >= count)
    forecasts = kafka.documents("out.forecast")
    return {
        key: (state["values"], state["sd"], forecasts[key]["values"])
        for key, state in kafka.documents("out.state").items()
    }


def test_a_worker_killed_mid_stream_and_restarted_empty_changes_no_state(
    kafka, worker, cli, tmp_path
):
    rows = fleet_readings(ASSETS, 30)
    expected, records = replayed(cli, tmp_path, rows), as_records(rows)

    def owned(folder):
        return len(list((tmp_path / folder).glob("**/LOCK")))

    def is_everyone_past(time):
        keys = {record.key().decode() for record in kafka.records("out.state")}
        return all(f"{asset}/{time}" in keys for asset in ASSETS)

    survivor, victim = (worker("--state", tmp_path / name) for name in ("first", "second"))
    wait_for(lambda: owned("first") and owned("second"))
    saved, cut = len(records) * 7 // 10, len(records) * 8 // 10
    kafka.produce(records[:saved])
    wait_for(lambda: kafka.committed("out") == saved)
    wait_for(lambda: is_everyone_past(20.0))
    kafka.produce(records[saved:cut])
    wait_for(lambda: is_everyone_past(21.5))  # Published, and most likely not yet committed.
    victim.process.kill()
    successor = worker("--state", tmp_path / "empty")
    wait_for(lambda: owned("empty"))
    kafka.produce(records[cut:])

    assert published(kafka, len(expected)) == expected
    for running in (survivor, successor):
        running.stop()
        assert re.search(r"^[1-9][\d,]* readings in, 0 skipped", running.log, re.MULTILINE)
        assert "starts learning again" not in running.log
    contents, partitions = defaultdict(set), defaultdict(set)
    for record in kafka.records("out.state"):
        contents[record.key()].add(record.value())
        partitions[record.key().partition(b"/")[0]].add(record.partition())
    assert {len(repeats) for repeats in contents.values()} == {1}
    assert {len(used) for used in partitions.values()} == {1}
    # Past each asset's first, empty checkpoint, or only journals would have been put to the test.
    changelog = "changelog__out--readings--default"
    wait_for(lambda: sum(b"checkpoint" in r.key() for r in kafka.records(changelog)) > len(ASSETS))


def test_the_bridge_carries_mqtt_to_a_worker_through_its_own_restart(
    kafka, mosquitto, start, worker, cli, tmp_path
):
    rows = fleet_readings(["a", "b"], 3)
    expected = replayed(cli, tmp_path, rows)
    messages = [
        (f"plant/{asset}/{sensor}", json.dumps({"time": time, "value": value}))
        for time, asset, sensor, value in rows
    ]
    command = ["bridge", mosquitto.url, "--to", kafka.url, "--assets", "plant/{asset}/#"]
    command += ["--topic", "#", "--partitions", 2]
    bridge, half = start(*command), len(messages) // 2
    first = worker("--state", tmp_path / "kept")
    with Peer(mosquitto.url) as peer:
        peer.publish([("plant/a/x/set", "1"), ("plant/a/x", "x" * 300_000), *messages[:half]])
        bridge.catch_up(peer, "the end")
        bridge.stop()
        assert f"forwarded {half}, ignored 1, skipped 2" in bridge.log
        peer.publish(messages[half:])
    start(*command)
    assert published(kafka, len(expected)) == expected
    first.stop()
    assert f"{len(rows):,} readings in, 0 skipped" in first.log
    assert set(wait_for(lambda: kafka.documents("out.health"))) <= {"a", "b"}
    assert "warning" not in first.log.lower()

    again = worker("--state", tmp_path / "kept", "--method", "paper")
    kafka.produce(as_records([(9.0, "a", "x", 1.0)]))
    again.wait_for_log("the state was saved with method fused (now paper)")
    assert again.process.wait() == 1


def test_the_bridge_leaves_messages_with_mqtt_while_kafka_is_away(
    kafka, mosquitto, start, tmp_path
):
    (tmp_path / "kafka.properties").write_text("delivery.timeout.ms=1000")
    command = ["bridge", mosquitto.url, "--to", kafka.url, "--assets", "{asset}/#"]
    bridge = start(*command, "--kafka-config", tmp_path / "kafka.properties", "--client-id", "it")
    kafka.process.kill()
    with Peer(mosquitto.url) as peer:
        peer.publish([("a/x", "the only one")])
    bridge.wait_for_log("Kafka did not take a record for 'readings'")
    assert bridge.process.wait() == 1
    heir = start("mqtt", mosquitto.url, "--topic", "+/#", "--client-id", "it")
    heir.wait_for_log("the only one")
