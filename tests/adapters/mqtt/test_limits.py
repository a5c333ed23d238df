"""The service on brokers that allow less than it asks for."""

import asyncio
import json
import logging
from contextlib import asynccontextmanager, suppress

import pytest
from brokers import PATIENCE, Peer, wait_for

from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.mqtt import sender, service
from streamkoop.adapters.mqtt.addresses import BrokerAddress
from streamkoop.adapters.mqtt.broker import Broker
from streamkoop.adapters.mqtt.connection import connect, run
from streamkoop.adapters.mqtt.inbox import Inbox
from streamkoop.adapters.mqtt.limits import Limits
from streamkoop.adapters.mqtt.outbox import Outbox
from streamkoop.adapters.mqtt.packets import Publication, Session
from streamkoop.adapters.readings.skips import Skips

both_versions = pytest.mark.parametrize("version", ["3.1.1", "5"])
CONNECT, PUBLISH, SUBSCRIBE, PINGREQ = 1, 3, 8, 12
QUOTA_EXCEEDED = b"\x97"


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch, caplog):
    monkeypatch.setattr(service, "_FIRST_RETRY", 0.01)
    monkeypatch.setattr(sender, "_FIRST_PAUSE", 0.0001)
    caplog.set_level(logging.INFO, "streamkoop")


class NoConsumer:
    def take(self, messages): ...
    def idle(self, now_ns, *, caught_up): ...
    def close(self): ...
    def counts(self):
        return {}

    def health_reports(self):
        return {}

    def finish(self):
        return True


async def publish(broker, payloads, *, inbox=None, with_outbox=True):
    """Run a service until it has dealt with these states. Gives its counts."""
    outbox = Outbox("out")
    states = [Publication("out/state", payload) for payload in payloads]
    outbox.put_back([*states, Publication("out/event", "last")])
    session = Session("one", persistent=True, will=outbox.status(online=False))
    inbox = inbox or Inbox(["in"], StreamOptions(), Skips())
    running = service.Service(broker, session, inbox, NoConsumer(), outbox if with_outbox else None)

    def stop_once_empty():
        if running.problem() is None and not (with_outbox and outbox._queue):
            running.stopping.set()

    running.on_idle.append(stop_once_empty)
    await asyncio.wait_for(running.run(), PATIENCE)
    return running.counts()


def through(mosquitto, version, payloads):
    """The service's counts, and the states that a subscriber got."""
    with Peer(mosquitto.url, "out/#") as peer:
        counts = run(publish(Broker(BrokerAddress.from_url(mosquitto.url), version), payloads))
        wait_for(lambda: peer.heard["out/event"] and peer.heard["out/status"][-1] == b"offline")
    return counts, [payload.decode() for payload in peer.heard["out/state"]]


@both_versions
@pytest.mark.parametrize(
    ("setting", "qos"), [("max_packet_size", 1), ("max_packet_size", 0), ("message_size_limit", 1)]
)
def test_what_is_too_large_is_counted_and_the_rest_goes_out(
    mosquitto, caplog, version, qos, setting
):
    mosquitto.stop()
    mosquitto.start(f"{setting} 2000", f"max_qos {qos}")
    sizes = [100, 2500, 1900, 2400, 300, 2500, 1950] * 20
    payloads = [str(number).ljust(size) for number, size in enumerate(sizes)]
    counts, states = through(mosquitto, version, payloads)
    assert states == [payload for payload in payloads if len(payload) < 2000]
    assert counts["unpublished"] == 60
    is_announced = (version, setting) == ("5", "max_packet_size")
    assert counts["reconnects"] == (0 if is_announced else 3)
    assert ("packet size is 2000" if is_announced else "hangs up on 251") in caplog.text
    assert caplog.text.count("listening") == 1


def test_a_packet_of_just_the_announced_size_goes_out(mosquitto):
    mosquitto.stop()
    mosquitto.start("max_packet_size 2000")
    counts, states = through(mosquitto, "5", ["x" * 1983, "x" * 1984])
    assert (list(map(len, states)), counts["unpublished"]) == ([1983], 1)


@both_versions
@pytest.mark.parametrize(("qos", "retain"), [(0, True), (1, False), (0, False), (1, True)])
def test_it_does_without_qos_1_or_retained_messages_and_says_so(
    mosquitto, caplog, version, qos, retain
):
    mosquitto.stop()
    mosquitto.start(
        f"retain_available {json.dumps(retain)}\nmax_inflight_messages 1", f"max_qos {qos}"
    )
    payloads = list(map(str, range(300)))
    counts, states = through(mosquitto, version, payloads)
    assert states == payloads
    assert counts["reconnects"] == counts["unpublished"] == 0
    assert caplog.text.count("guarantee is gone") == caplog.text.count("no QoS 1") == 1 - qos
    assert caplog.text.count("retains no messages") == (not retain)


@both_versions
def test_the_plainest_will_is_still_sent(mosquitto, version):
    mosquitto.stop()
    mosquitto.start("retain_available false", "max_qos 0")
    broker = Broker(BrokerAddress.from_url(mosquitto.url), version)

    async def die():
        async with connect(broker, Session("one", will=Publication("will", "gone", True))):
            raise ZeroDivisionError

    with Peer(mosquitto.url, "will") as peer:
        with suppress(ZeroDivisionError):
            run(die())
        assert wait_for(lambda: peer.heard["will"]) == [b"gone"]


def test_each_kind_of_refused_message_gets_its_warning(caplog):
    broker = ScriptedBroker(
        "5", lambda kind, _, __, body: puback(body, b"\x87") if kind == PUBLISH else None
    )
    assert broker.publish(["1", "2"])["unpublished"] >= 4
    for topic in ("out/status", "out/state"):
        assert caplog.text.count(f"{topic}': the broker refused it: not authorized") == 1


def test_one_lost_connection_sets_no_limit():
    limits, state = Limits(), Publication("out/state", "x" * 100)
    for size in (100, 200, 300):
        limits.failed(state := state._replace(payload="x" * size))
        assert limits.objection(state) is None
        limits.passed(state)
    assert limits.mode == (1, True)


class ScriptedBroker:
    """Agrees to everything, unless `answer(kind, count, flags, body)` has a packet, or b""."""

    def __init__(self, version, answer):
        self._version, self._answer = version, answer
        self.packets, self.taken = [], []

    def count(self, kind):
        return sum(packet[0] == kind for packet in self.packets)

    @asynccontextmanager
    async def serving(self):
        async with await asyncio.start_server(self._serve, "127.0.0.1", 0) as server:
            yield Broker(BrokerAddress(*server.sockets[0].getsockname()), self._version)

    def publish(self, payloads, **options):
        async def session():
            async with self.serving() as broker:
                return await publish(broker, payloads, **options)

        return run(session())

    async def _serve(self, reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                (kind, flags), length, shift = divmod((await reader.readexactly(1))[0], 16), 0, 0
                while (digit := (await reader.readexactly(1))[0]) > 127:
                    length, shift = length + (digit - 128 << shift), shift + 7
                body = await reader.readexactly(length + (digit << shift))
                self.packets.append((kind, flags, body))
                if (answer := self._answer(kind, self.count(kind), flags, body)) == b"":
                    break
                writer.write(answer or self._agree(kind, flags, body))
        writer.close()

    def _agree(self, kind, flags, body):
        properties = b"\0" * (self._version == "5")
        if kind == PUBLISH:
            start = 2 + body[1] + (flags & 2) + len(properties)
            self.taken.append((body[2 : 2 + body[1]].decode(), body[start:]))
            return puback(body) if flags & 2 else b""
        return {
            CONNECT: packet(2, b"\0\0" + properties),
            SUBSCRIBE: packet(9, body[:2] + properties + b"\1"),
            PINGREQ: packet(13, b""),
        }.get(kind, b"")

    def states(self):
        return [payload.decode() for topic, payload in self.taken if topic == "out/state"]


def packet(kind, body):
    return bytes([kind << 4, len(body)]) + body


def puback(publication, reason=b""):
    return packet(4, publication[2 + publication[1] :][:2] + reason)


@pytest.mark.parametrize(
    ("refused", "refusal"),
    [
        (CONNECT, lambda body: packet(2, b"\0" + QUOTA_EXCEEDED + b"\0")),
        (SUBSCRIBE, lambda body: packet(9, body[:2] + b"\0" + QUOTA_EXCEEDED)),
        (SUBSCRIBE, lambda body: packet(14, QUOTA_EXCEEDED + b"\0")),
        (PUBLISH, lambda body: puback(body, QUOTA_EXCEEDED)),
        (PUBLISH, lambda body: packet(14, QUOTA_EXCEEDED + b"\0")),
    ],
    ids=["CONNACK", "SUBACK", "DISCONNECT at first", "PUBACK", "DISCONNECT"],
)
def test_quota_exceeded_is_tried_again(refused, refusal, caplog):
    broker = ScriptedBroker(
        "5", lambda kind, count, _, body: refusal(body) if kind == refused and count < 4 else None
    )
    assert broker.publish(["1", "2", "3"])["unpublished"] == 0
    assert broker.states() == ["1", "2", "3"]
    assert "quota" in caplog.text
    assert "hangs up" not in caplog.text


def test_a_whole_window_over_quota_is_sent_again_in_order():
    def answer(kind, count, _, body):
        return puback(body, QUOTA_EXCEEDED) if kind == PUBLISH and 5 < count < 25 else None

    broker, payloads = ScriptedBroker("5", answer), list(map(str, range(10, 30)))
    assert broker.publish(payloads)["unpublished"] == 0
    assert broker.states() == payloads


def test_a_message_that_is_always_over_quota_does_not_hold_up_the_rest():
    def answer(kind, count, _, body):
        return puback(body, QUOTA_EXCEEDED) if kind == PUBLISH and b"never" in body else None

    broker = ScriptedBroker("5", answer)
    assert broker.publish(["never", "2"])["unpublished"] == 1
    assert broker.states() == ["2"]


@pytest.mark.parametrize(("flag", "warning"), [(1, "retains no"), (2, "no QoS 1")])
def test_a_broker_may_take_in_a_will_what_it_hangs_up_on_in_a_publication(flag, warning, caplog):
    broker = ScriptedBroker(
        "3.1.1", lambda kind, _, flags, __: b"" if kind == PUBLISH and flags & flag else None
    )
    assert broker.publish(["1", "2"])["unpublished"] == 0
    assert broker.states() == ["1", "2"]
    assert [text for text in ("retains no", "no QoS 1") if text in caplog.text] == [warning]


def test_a_broker_that_hangs_up_while_it_starts_gets_the_full_will(caplog):
    broker = ScriptedBroker("3.1.1", lambda kind, n, *_: b"" if (kind, n) == (CONNECT, 1) else None)
    broker.publish(["1"])
    assert "retains no" not in caplog.text
    assert next(flags for kind, flags, _ in broker.packets if kind == PUBLISH) == 0b011


def test_trials_do_not_wait_for_a_backlog_to_be_worked_off():
    def answer(kind, count, _, body):
        backlog = packet(PUBLISH, b"\0\2in1") * 3000
        return packet(9, body[:2] + b"\1") + backlog if kind == SUBSCRIBE else None

    broker, outbox, published = ScriptedBroker("3.1.1", answer), Outbox("out"), []

    class Consumer(NoConsumer):
        def take(self, messages):
            published.append(len(broker.states()))
            if len(published) == 1:  # Each is larger than the last, and so a trial.
                outbox.put_back(Publication("out/state", "x" * size) for size in range(20, 30))
            else:
                running.stopping.set()

    async def serve():
        nonlocal running
        async with broker.serving() as address:
            inbox = Inbox(["in"], StreamOptions(), Skips())
            running = service.Service(address, Session(), inbox, Consumer(), outbox)
            await asyncio.wait_for(running.run(), PATIENCE)

    running = None
    run(serve())
    assert published[:2] == [0, 10]


def test_a_keep_alive_that_is_refused_is_shortened():
    def answer(kind, count, _, body):
        return packet(2, b"\0\2") if kind == CONNECT and body[9] > 10 else None

    broker = ScriptedBroker("3.1.1", answer)
    broker.publish(["1"])
    assert (broker.count(CONNECT), broker.states()) == (2, ["1"])


def test_the_servers_keep_alive_and_receive_maximum_are_kept():
    def answer(kind, *_):
        if kind == CONNECT:
            return packet(2, b"\0\0\6" + b"\x13\0\1" + b"\x21\0\3")  # 1 s, and 3 in flight.
        return None

    async def idle():
        async with scripted.serving() as broker, connect(broker) as connection:
            while not scripted.count(PINGREQ):
                await connection.wait(0.05)
            await connection.deliver([Publication("a", "1")])
            for _ in range(3):
                assert connection.has_room()
                connection.send(Publication("a", "1"))
            assert not connection.has_room()

    scripted = ScriptedBroker("5", answer)
    run(asyncio.wait_for(idle(), 25))  # Our own keep-alive is longer.


def test_the_inboxs_requests_and_optional_topics_need_no_outbox(caplog):
    def answer(kind, count, _, body):
        return packet(9, body[:2] + b"\x80") if kind == SUBSCRIBE and b"births" in body else None

    inbox, requests = Inbox(["in"], StreamOptions(), Skips()), [[("command", b"\xff")]]
    inbox.optional_subscriptions = ["births"]
    inbox.take_requests = lambda: requests.pop() if requests else []
    broker = ScriptedBroker("3.1.1", answer)
    broker.publish([], inbox=inbox, with_outbox=False)
    assert [one[1:] for one in broker.packets if one[0] == PUBLISH] == [(0, b"\0\7command\xff")]
    assert "refused the topic 'births'" in caplog.text
