"""Our PUBLISH and PUBACK packets against paho's, however the bytes are cut."""

import paho.mqtt.client as paho
import pytest

from streamkoop.adapters.mqtt.wire import Wire

VERSIONS = pytest.mark.parametrize("version", [paho.MQTTv311, paho.MQTTv5])
MESSAGES = [
    ("a", b"", 0, False),
    ("tür/b", b"x" * 121, 1, True),
    ("c", b"x" * 200, 1, False),
    ("d", bytes(range(256)) * 70, 0, True),
]


class Socket:
    def __init__(self, most=2**20):
        self.coming, self.sent, self.most = [], b"", most

    def recv(self, size):
        if not self.coming:
            raise BlockingIOError
        return self.coming.pop(0)

    def send(self, data):
        self.sent += data[: self.most]
        return min(len(data), self.most)

    def close(self):
        pass


def client_on(socket, version):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=version)
    client._sock = socket
    return client


def by_paho(version, properties=None):
    client = client_on(socket := Socket(), version)
    ids = [client.publish(*message, properties).mid * message[2] for message in MESSAGES]
    return socket.sent, ids


def wired(socket, version=paho.MQTTv311):
    deliveries, pubacks, client = [], [], client_on(socket, version)
    wire = Wire(client, deliveries.append, lambda *puback: pubacks.append(puback))
    return client, wire, deliveries, pubacks


@VERSIONS
@pytest.mark.parametrize("most", [7, 2**20])
def test_it_writes_the_bytes_that_paho_does(version, most):
    (expected, ids), socket = by_paho(version), Socket(most)
    _, wire, _, _ = wired(socket, version)
    for (topic, payload, _, retain), packet_id in zip(MESSAGES, ids, strict=True):
        wire.publish(topic, payload, packet_id, retain=retain)
    wire.acknowledge([1, 0x1234])
    wire.flush()
    assert socket.sent == expected + b"\x40\2\0\1\x40\2\x12\x34"


@VERSIONS
@pytest.mark.parametrize("size", [1, 5, 2**16])
def test_it_reads_what_paho_writes_and_leaves_other_packets_to_it(version, size):
    properties = None
    if version == paho.MQTTv5:
        properties = paho.Properties(paho.PacketTypes.PUBLISH)
        properties.UserProperty = ("note", "long " * 40)
    (packets, ids), socket = by_paho(version, properties), Socket()
    stream = b"\x40\2\0\7" + b"\xd0\0" + packets + b"\x40\3\1\0\x97"
    socket.coming = [stream[start : start + size] for start in range(0, len(stream), size)]
    client, wire, deliveries, pubacks = wired(socket, version)
    client._ping_t = 1.0
    while socket.coming:
        assert wire.read() == 0
    found = [(*one.message[:2], one.packet_id, one.retained) for one in deliveries]
    assert found == [
        (t, p, id_, retain) for (t, p, _, retain), id_ in zip(MESSAGES, ids, strict=True)
    ]
    assert pubacks == [(7, 0), (256, 0x97)]
    assert client._ping_t == 0  # paho has had its PINGRESP.


def test_no_two_messages_arrive_at_once_on_a_coarse_clock(monkeypatch):
    monkeypatch.setattr("time.time_ns", lambda: 10**18)
    socket = Socket()
    socket.coming = [by_paho(paho.MQTTv311)[0]]
    _, wire, deliveries, _ = wired(socket)
    wire.read()
    assert [one.message.arrival_ns - 10**18 for one in deliveries] == [0, 1, 2, 3]


@pytest.mark.parametrize("block", [b"", b"\x30\xff\xff\xff\xff\1", b"\x32\3\0\5a", b"\x36\3\0\1a"])
def test_a_closed_socket_or_a_malformed_packet_ends_the_connection(block):
    socket = Socket()
    socket.coming = [block]
    client, wire, deliveries, _ = wired(socket)
    assert wire.read() != 0
    assert (client.socket(), deliveries) == (None, [])
