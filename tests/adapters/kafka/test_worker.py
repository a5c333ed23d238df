"""A worker on a dict for state, beside an estimator that is fed directly."""

import json
import math
import random
import zipfile
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import pytest

from streamkoop import Estimator, InputError
from streamkoop.adapters.kafka import store
from streamkoop.adapters.kafka.cluster import Cluster
from streamkoop.adapters.kafka.records import KafkaRecord, pack
from streamkoop.adapters.kafka.worker import Worker
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.payloads.decoder import Message
from streamkoop.adapters.readings.assets import AssetPattern
from streamkoop.engine import Engine

SETTINGS = {"step": 1.0, "lateness": 0.5}
NOW = 1_800_000_000
STORED = Path(__file__).parents[2] / "stored"


class DictState(dict):
    get_bytes = dict.get
    written = 0

    def set_bytes(self, key, value):
        self.written += len(value)
        self[key] = value


class WorkerRig:
    """One partition. Its state outlasts its workers."""

    def __init__(self, settings=SETTINGS, max_assets=100):
        self._arguments = settings, StreamOptions(), 0.0, max_assets
        self.states, self.out, self.offset = defaultdict(DictState), defaultdict(dict), 0
        self.restart()

    def restart(self):
        self.worker = Worker(*self._arguments)

    def send(self, records):
        for record in records:
            for output in self.worker.take(record, self.offset, self.states[record.key]):
                self.out[output.kind][output.key()] = output.document
            self.offset += 1

    def values(self, asset):
        return [state["values"] for state in self.out["state"].values() if state["asset"] == asset]


def readings(seconds):
    return [(name, t, math.sin(0.1 * t + n)) for t in seconds for n, name in enumerate("xy")]


def records(seconds, asset=b"a"):
    return [
        KafkaRecord(asset, json.dumps({"time": t, name: value}).encode(), [], (NOW + t) * 1000)
        for name, t, value in readings(seconds)
    ]


def directly(seconds, settings=SETTINGS):
    estimator = Estimator(**settings)
    return [state.values for row in readings(seconds) for state in estimator.update(*row)]


@pytest.mark.parametrize("settings", [SETTINGS, {"lateness": 0.5, "method": "paper"}])
def test_restarts_at_any_record_change_no_state(settings):
    rig, stream, chance = WorkerRig(settings), records(range(3000)), random.Random(0)
    cuts = sorted({1, 2, 9, *chance.sample(range(len(stream)), 12)})
    for start, stop in zip([0, *cuts], [*cuts, len(stream)], strict=True):
        rig.send(stream[start:stop])
        rig.restart()
    assert rig.values("a") == directly(range(3000), settings)


def test_a_record_costs_a_page_and_a_checkpoint_waits_for_a_journal_of_its_size():
    rig, saves, weight = WorkerRig(), [], 0
    state = rig.states[b"a"]
    for record in records(range(9000)):
        before = state.get("checkpoint/0")
        rig.send([record])
        weight += len(record.value) + 32
        if state["checkpoint/0"] is not before:
            saves.append((weight, len(store._get(state, "checkpoint"))))
            weight = 0
    assert len(saves) >= 3
    for (_, size), (weight, _) in pairwise(saves[1:]):
        assert size <= weight <= 2 * size
    assert state.written < 18_000 * 1000
    assert len(state) < 1000


@pytest.mark.parametrize("meanwhile", ["another worker went on", "the commit was lost"])
def test_an_estimator_in_memory_is_not_used_once_the_state_has_moved(meanwhile):
    rig = WorkerRig()
    rig.send(records(range(50)))
    first, committed = rig.worker, DictState(rig.states[b"a"])
    if meanwhile == "another worker went on":
        rig.restart()
        rig.send(records(range(50, 80)))
    else:
        rig.send(records(range(50, 90)))
        rig.states[b"a"], rig.offset = committed, 100
        rig.send(records(range(50, 80)))
    rig.worker = first
    rig.send(records(range(80, 120)))
    assert rig.values("a") == directly(range(120))
    rig.worker.close()
    assert not rig.worker.asset_stats["a"].late


@pytest.mark.parametrize("restarts", [False, True])
def test_a_rewound_partition_feeds_no_reading_twice(restarts, caplog):
    stream = [
        record._replace(value=b'{"x": %d}' % n) for n, record in enumerate(records(range(200)))
    ]
    rig, unbroken = WorkerRig(), WorkerRig()
    unbroken.send(stream)
    rig.send(stream[:300])
    if restarts:
        rig.restart()
    rig.offset = 20
    rig.send(stream[20:])
    assert rig.out["state"] == unbroken.out["state"]
    assert rig.out["health"]["a"]["counts"]["readings"] == 361
    assert rig.worker.asset_stats["a"].skips.count == 280
    assert "rewound" in caplog.text


def test_a_topic_that_is_made_again_loses_no_reading():
    rig = WorkerRig()
    rig.send(records(range(50)))
    rig.offset = 0
    rig.send(records(range(50, 80)))
    assert rig.values("a") == directly(range(80))


def test_a_format_1_state_is_not_fed_twice_either():
    rig = WorkerRig()
    with zipfile.ZipFile(STORED / "format-1-kafka.zip") as archive:
        rig.states[b"a"].update({key: archive.read(key) for key in archive.namelist()})
    rig.offset = 3000
    rig.send(records(range(1500, 2010)))
    assert rig.worker.asset_stats["a"].skips.count == 1000
    assert list(rig.out["state"]) == [f"a/{second}.0" for second in range(1999, 2009)]


def test_assets_beyond_the_limit_take_turns_in_memory(caplog):
    rig = WorkerRig(max_assets=2)
    for start in range(0, 60, 20):
        for asset in (b"a", b"b", b"c"):
            rig.send(records(range(start, start + 20), asset))
    assert [rig.values(asset) for asset in "abc"] == [directly(range(60))] * 3
    assert caplog.text.count("--max-assets") == 1


def test_a_value_over_the_size_of_a_part_is_split(monkeypatch):
    monkeypatch.setattr(store, "_PART", 100)
    rig = WorkerRig()
    rig.send(records(range(40)))
    rig.restart()
    rig.send(records(range(40, 80)))
    assert max(map(len, rig.states[b"a"].values())) == 101
    assert rig.values("a") == directly(range(80))


def test_bad_records_are_counted_and_change_nothing():
    rig = WorkerRig()
    sound = records(range(40))
    strays = [
        sound[0]._replace(key=b""),
        sound[0]._replace(key=b"\xff"),
        sound[0]._replace(key=b"a/b"),
        sound[0]._replace(time_ms=NOW * 10**9),
        sound[0]._replace(headers=[("assets", b"no place")]),
    ]
    garbage = [sound[0]._replace(value=value) for value in (b"\xff", b"{", b"7", b"[" * 10**5)]
    rig.send([*sound[:30], *strays, *garbage, *sound[30:]])
    assert rig.values("a") == directly(range(40))
    assert (rig.worker.skips.count, rig.worker.asset_stats["a"].skips.count) == (5, 4)


def test_a_record_that_breaks_its_estimator_is_skipped(monkeypatch):
    rig = WorkerRig()
    rig.send(records(range(20)))
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "take", lambda *_: 1 / 0)
        rig.send(records([25])[:1])
    rig.send(records(range(20, 40)))
    assert rig.values("a") == directly(range(40))
    assert rig.worker.asset_stats["a"].skips.count == 1


def test_a_health_report_that_fails_is_counted_and_costs_no_reading(monkeypatch, caplog):
    rig = WorkerRig()
    with monkeypatch.context() as patch:
        patch.setattr("streamkoop.adapters.live.stream.health_document", lambda *_: {"x": {1}})
        rig.send(records(range(120)))
    rig.send(records(range(120, 130)))
    assert rig.values("a") == directly(range(130))
    assert rig.out["health"]["a"]["counts"]["side_output_failures"] == 2
    assert caplog.text.count("health failed") == 1


def test_the_bridges_records_get_the_names_and_times_of_one_host():
    rig, pattern = WorkerRig(), AssetPattern("+/{asset}/#")
    for second in range(3):
        for topic, payload in [("a/a/motor/rpm", b"9"), ("a/a", b"1"), ("a/a", b'{"heat": 2}')]:
            rig.send([pack("a", Message(topic, payload, (NOW + second) * 10**9), pattern)])
    state = rig.out["state"]["a/2027-01-15T08:00:01.000000Z"]
    assert state["values"] == {"motor/rpm": 9, "value": 1, "heat": 2}
    assert rig.out["health"]["a"]["counts"]["readings"] == 1


@pytest.mark.parametrize("key", ["head", "checkpoint/0", "journal/0/0"])
@pytest.mark.parametrize("damage", [lambda value: value[:-9], lambda value: b"+[]"])
def test_a_damaged_state_is_kept_and_its_asset_learns_again(key, damage, caplog):
    rig = WorkerRig()
    rig.send(records(range(30)))
    rig.states[b"a"][key] = damage(rig.states[b"a"][key])
    damaged = dict(rig.states[b"a"])
    rig.out.clear()
    for seconds in (range(30, 50), range(50, 70)):
        rig.restart()
        rig.send(records(seconds))
    assert caplog.text.count("starts learning again") == 1
    assert rig.values("a") == directly(range(30, 70))
    assert damaged.items() <= rig.states[b"a"].items()
    assert rig.out["health"]["a"]["counts"]["damaged"] == 1


def test_a_state_that_has_lost_its_head_is_kept_each_time():
    rig = WorkerRig()
    for head, seconds in (("head", range(20)), ("1/head", range(20, 40))):
        rig.send(records(seconds))
        del rig.states[b"a"][head]
    damaged = dict(rig.states[b"a"])
    rig.send(records(range(40, 60)))
    assert damaged.items() < rig.states[b"a"].items()
    assert rig.values("a")[-19:] == directly(range(40, 60))


def test_a_worker_notices_that_another_has_left_a_damaged_state_behind():
    rig = WorkerRig()
    rig.send(records(range(20)))
    first, rig.states[b"a"]["checkpoint/0"] = rig.worker, b"+rot"
    damaged = dict(rig.states[b"a"])
    rig.restart()
    rig.send(records(range(20, 40)))
    rig.worker = first
    rig.send(records(range(40, 60)))
    assert damaged.items() < rig.states[b"a"].items()
    assert rig.values("a")[-39:] == directly(range(20, 60))


def test_a_newer_format_is_refused_and_left_as_it_is():
    rig = WorkerRig()
    rig.states[b"a"]["head"] = b'{"format": 2}'
    with pytest.raises(InputError, match="has format 2"):
        rig.send(records([0]))
    assert rig.states[b"a"] == {"head": b'{"format": 2}'}


def test_a_format_1_state_opens_whole_and_goes_on():
    """The file holds the keys and values after `records(range(2000))`. It is never made again."""
    rig = WorkerRig()
    with zipfile.ZipFile(STORED / "format-1-kafka.zip") as archive:
        rig.states[b"a"].update({key: archive.read(key) for key in archive.namelist()})
    rig.send(records(range(2000, 2010)))
    assert rig.out["health"]["a"]["counts"]["readings"] >= 4001
    assert next(iter(rig.out["state"])) == "a/1999.0"
    state = rig.out["state"]["a/2005.0"]
    assert state["quality"] == {"x": "modelled", "y": "modelled"}
    assert state["values"]["x"] == pytest.approx(math.sin(200.5), abs=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_kafkas_settings_are_read_as_editors_save_them(encoding, tmp_path):
    path = tmp_path / "kafka.properties"
    path.write_bytes("# ours\r\n\r\nsasl.password = a=b#é \r\n".encode(encoding))
    cluster = Cluster.at("kafka://one:1,[::1]/readings", path, 3)
    assert (cluster.servers, cluster.properties) == ("one:1,[::1]", {"sasl.password": "a=b#é"})
    assert "a=b" not in repr(cluster)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("kafka://me:secret@127.0.0.1/in --publish out", "URL must be"),
        ("kafka://127.0.0.1:1/in --publish a/b", "--publish takes"),
        ("kafka://127.0.0.1:1/out.state --publish out", "topic of readings"),
        ("kafka://127.0.0.1:1/in --publish out --method guess", "method"),
        ("kafka://127.0.0.1:1/in --publish out --kafka-config typo", "sasl.pasword"),
        ("kafka://127.0.0.1:1/in --publish out --kafka-config bare", "line 1"),
    ],
)
def test_bad_options_are_refused_before_connecting(
    arguments, complaint, cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("typo").write_text("sasl.pasword=secret")
    Path("bare").write_text("secret")
    outcome = cli("fleet", *arguments.split())
    assert (outcome.code, outcome.err.count("\n")) == (1, 1)
    assert complaint in outcome.err
    assert "secret" not in outcome.err
