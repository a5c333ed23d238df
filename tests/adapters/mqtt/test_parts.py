"""The service's parts, with no broker."""

import json
import socket
from itertools import product

import numpy as np
import pytest
from paho.mqtt.client import topic_matches_sub

from streamkoop import Estimator
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.mqtt.backlog import Backlog
from streamkoop.adapters.mqtt.embedded import free_address
from streamkoop.adapters.mqtt.filters import disjoint
from streamkoop.adapters.mqtt.inbox import Inbox
from streamkoop.adapters.mqtt.outbox import Outbox
from streamkoop.adapters.mqtt.packets import Delivery
from streamkoop.adapters.outputs.messages import EstimateEncoder
from streamkoop.adapters.parsing.timebase import SECOND, TimeBase
from streamkoop.adapters.payloads.decoder import Message
from streamkoop.adapters.pipeline import Pipeline
from streamkoop.adapters.readings.blocks import Reading, Readings
from streamkoop.adapters.readings.skips import Skips

NOW = 1_800_000_000


def passes(inbox, topic="a", payload="1", packet_id=1, retained=False, repeated=False):
    message = Message(topic, payload.encode(), NOW * SECOND)
    return [
        one.topic for one in inbox.accept([Delivery(message, packet_id, retained, repeated)])
    ] == [topic]


def filled_outbox(sensor="a", every=0.0, **options):
    pipeline = Pipeline(Estimator(step=1))
    outbox = Outbox("out/", **options)
    pipeline.sinks.append(outbox.sink(EstimateEncoder(pipeline, TimeBase(), every)))
    for seconds in np.array_split(np.arange(100), 13):
        pipeline.feed(Readings.of([Reading(sensor, second * SECOND, 1.0) for second in seconds]))
    pipeline.finish()
    return outbox


def test_each_wanted_topic_matches_exactly_one_subscription():
    topics = ["/".join(levels) for n in (1, 2, 3) for levels in product(["a", "b", "$c"], repeat=n)]
    filters = ["#", "+", "a", "a/#", "a/+", "+/b", "+/b/#", "a/b", "+/+/a", "b/a/+", "$c/#", "$c/a"]
    for chosen in product(filters, repeat=3):
        subscriptions = disjoint(chosen)
        for topic in topics:
            if any(topic_matches_sub(wanted, topic) for wanted in chosen):
                assert sum(topic_matches_sub(asked, topic) for asked in subscriptions) == 1


def test_a_redelivery_counts_once_and_an_equal_reading_twice():
    inbox = Inbox(["a"], StreamOptions(), Skips())
    assert passes(inbox, packet_id=1)
    assert not passes(inbox, packet_id=1, repeated=True)
    assert passes(inbox, packet_id=1)  # The id is free again.
    assert passes(inbox, packet_id=2, repeated=True)  # Its first delivery never came.
    assert passes(inbox, packet_id=2, payload="5", repeated=True)
    assert (inbox.counts["received"], inbox.counts["redelivered"]) == (5, 1)


@pytest.mark.parametrize(
    ("topic", "payload", "usable"),
    [
        ("a", "1", False),
        ("a", f'{{"ts": {NOW - 5}, "value": 1}}', True),
        ("a", f'{{"ts": {NOW - 600}, "value": 1}}', False),
        ("a", f'{{"ts": {NOW + 3600}, "value": 1}}', False),
        ("a", '{"time": 12, "value": 1}', False),
        ("spBv1.0/group/NBIRTH/node", "", True),
    ],
)
def test_a_retained_message_needs_a_recent_time_or_to_be_a_birth(topic, payload, usable):
    skips = Skips()
    assert passes(Inbox(["#"], StreamOptions(), skips), topic, payload, retained=True) == usable
    assert skips.count == (not usable)


def test_a_full_outbox_drops_the_oldest_and_says_so(caplog):
    outbox = filled_outbox(capacity=10_000)
    kept = list(outbox.drain())
    assert 0 < len(kept) == 200 - outbox.unpublished.count < 30
    assert json.loads(kept[-1].payload)["time"] == 99
    assert caplog.text.count("the queue to the broker is full") == 1


def test_states_overtake_settled_ticks_and_each_topic_keeps_its_order():
    sent = [(topic, json.loads(payload)["time"]) for topic, payload, _ in filled_outbox().drain()]
    assert sent == [(f"out/{level}", time) for level in ("state", "settled") for time in range(100)]


def test_the_rate_limit_keeps_the_first_tick_of_each_interval():
    sent = list(filled_outbox(every=25).drain())
    for level in ("out/state", "out/settled"):
        times = [json.loads(payload)["time"] for topic, payload, _ in sent if topic == level]
        assert times == [0, 25, 50, 75]


def test_discovery_keeps_an_odd_name_out_of_its_topic_and_quoted_in_its_template():
    name = "a/+ \"}}{{ 'é'"
    announcement, _ = (p for p in filled_outbox(name, home_assistant=True).drain() if p.retain)
    config = json.loads(announcement.payload)
    assert announcement.topic == f"homeassistant/sensor/{config['unique_id']}/config"
    assert config["unique_id"].isidentifier()
    assert config["state_topic"] == "out/state"
    assert config["value_template"] == """{{ value_json['values'].get("a/+ \\"}}{{ 'é'") }}"""


def test_an_entity_is_available_while_the_service_is_online_and_its_sensor_not_stale():
    announcement, _ = (p for p in filled_outbox(home_assistant=True).drain() if p.retain)
    config = json.loads(announcement.payload)
    assert config["unique_id"] == "streamkoop_f76d06f138115c8a"  # As release 0.1 named it.
    assert config["availability_mode"] == "all"
    assert "availability_topic" not in config  # Home Assistant refuses it beside the list.
    status, state = config["availability"]
    assert (status, state["topic"]) == ({"topic": "out/status"}, "out/state")
    expression = state["value_template"].strip("{ }")  # It is both Jinja and Python.
    qualities = [{"a": "held"}, {"a": "modelled", "b": "stale"}, {"a": "stale"}, {"b": "held"}]
    shown = [eval(expression, {"value_json": {"quality": quality}}) for quality in qualities]
    assert shown == ["online", "online", "offline", "offline"]


def test_a_sensor_that_has_gone_is_withdrawn_even_across_a_lost_connection():
    outbox = Outbox("out", home_assistant=True)

    def retained_after(names):
        pipeline = Pipeline(Estimator(step=1))
        pipeline.sinks.append(outbox.sink(EstimateEncoder(pipeline, TimeBase())))
        pipeline.feed(Readings.of([Reading(name, 0, 1.0) for name in names]))
        pipeline.finish()
        return [publication for publication in outbox.drain() if publication.retain]

    _, gone, _ = retained_after("ab")
    outbox.put_back(retained_after("a"))
    assert list(outbox.drain()) == [(gone.topic, "", True)]


def test_the_anomaly_score_is_an_entity_apart_from_a_sensor_of_that_name():
    sent = list(filled_outbox("anomaly", home_assistant=True).drain())
    sensor, score = (json.loads(p.payload) for p in sent if p.retain)
    assert sensor["unique_id"] != score["unique_id"]
    assert score["value_template"] == "{{ value_json['anomaly'] }}"
    state = json.loads(next(p.payload for p in sent if p.topic == score["json_attributes_topic"]))
    assert state.keys() >= {"anomaly", "blame"}
    assert list(state["values"]) == ["anomaly"]


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("", "", "cannot connect"),
        ("publish = 'a/#'", "", "cannot publish under 'a/#'"),
        ("publish = 'a/#'", "--publish b/+", "cannot publish under 'b/+'"),
        ("horizn = 1", "", "did you mean 'horizon'"),
        ("horizon = 1.5", "", "--horizon"),
        ("step = [1]", "", "takes text or a number"),
        ("insecure = 'no'", "", "true or false"),
        ("home_assistant = true", "", "needs --publish"),
        ("password = 'secret'", "", "password-file"),
        ("username = 'a'\npassword-file = 'absent'", "", "settings/absent"),
        ("[rename]\n'a/b' = ''", "", "gives 'a/b' no new name"),
        ("step = ", "", "is not TOML"),
    ],
)
def test_a_settings_file_is_checked_as_flags_are(cli, tmp_path, text, flags, cause):
    path = tmp_path / "settings" / "service.toml"
    path.parent.mkdir()
    path.write_text(f"url = '{free_address()}'\ntopic = 'a'\nmqtt-version = 5\n{text}\n")
    done = cli("mqtt", "--config", path, *flags.split())
    assert done.code != 0
    assert cause in done.err.splitlines()[-1]
    assert "secret" not in done.err


def test_a_free_port_is_kept_for_the_server_that_asked_for_it():
    # Drawn at random from Linux's usual range, 500 ports would hold about nine repeats.
    addresses = [free_address() for _ in range(500)]
    assert len({address.port for address in addresses}) == len(addresses)
    with socket.create_server((addresses[0].host, addresses[0].port)) as server:
        assert server.getsockname()[1] == addresses[0].port


def test_nothing_overtakes_a_message_that_was_left_with_the_broker():
    backlog, message = Backlog(persistent=True), Message("a", bytes(50 * 2**20), 0)

    def add(*packet_ids):
        return [backlog.add(Delivery(message, number, False, False)) for number in packet_ids]

    def taken():
        return [delivery.packet_id for delivery in backlog.take(10)]

    assert add(1, 2, 3, 4, 0) == [True, True, True, True, False]
    assert taken() == [1, 2, 3]
    assert add(5, 0) == [True, True]
    assert taken() == [0]
