"""The framing and the handshake by themselves: bytes in, bytes out."""

import io
import os
import random
import subprocess
import sys
from ast import literal_eval
from pathlib import Path

import numpy as np
import pytest

from pff.bus import framing
from pff.bus.framing import MAX_PREFIXES, NONE, Peer
from pff.bus.handshake import HandshakeError, shake_hands
from pff.compiled.jit import entry
from tests.pff.bus.zmtp import command, frame, greeting, ready

received, take, offer, sent = map(entry, (framing.received, framing.take, framing.offer, framing.sent))


class Framer:
    def __init__(self, subscriber, outbox=1000):
        self.peer, self.inbox, self.outbox = Peer.new(), np.zeros(1200, np.uint8), np.zeros(outbox, np.uint8)
        framing.meet(self.peer, subscriber, self.inbox, self.outbox)

    def feed(self, data, piece=10_000):
        packets, packet, inbox = [], np.zeros(1000, np.uint8), self.peer.inbox
        while data and not self.peer.broken:
            count = min(piece, len(data), inbox.capacity - inbox.end)
            self.inbox[inbox.end : inbox.end + count], data = list(data[:count]), data[count:]
            received(self.peer, count)
            while (size := take(self.peer, packet)) != NONE:
                packets.append(packet[:size].tobytes())
        return packets

    def offer(self, *packets):
        for packet in packets:
            offer(self.peer, np.frombuffer(bytearray(packet), np.uint8))
        return self

    def written(self, most=10_000):
        data = self.outbox[self.peer.outbox.start : self.peer.outbox.end][:most].tobytes()
        sent(self.peer, len(data))
        return data


@pytest.mark.parametrize("piece", [1, 2, 7, 10_000])
def test_packets_come_whole_in_any_pieces_and_an_oversize_one_is_cut(piece):
    packets = [random.Random(size).randbytes(size) for size in (0, 1, 255, 256, 600, 601, 5000, 3)]
    stream = b"".join(
        frame(packet, more=index % 2) + command(b"NEWS") for index, packet in enumerate(packets)
    )
    found = Framer(False).feed(stream + frame(b"short", long=True), piece)
    assert found == [*(packet[:600] for packet in packets), b"short"]


@pytest.mark.parametrize(
    "wrong",
    [
        b"\x08\x00",
        b"\x05\x05\x04PONG",
        b"\x02\x80" + bytes(7),
        b"\x04\x00",
        b"\x04\x02\x09A",
        command(b"PING", b"\0"),
        command(b"ERROR", b"\x02no"),
    ],
)
def test_nothing_is_read_after_a_breach_of_the_protocol(wrong):
    framer = Framer(False)
    assert framer.feed(frame(b"before") + wrong + frame(b"after")) == [b"before"]
    assert framer.peer.broken


def test_a_ping_gets_its_context_back_and_sets_the_time_to_live():
    framer = Framer(False)
    assert framer.feed(command(b"PING", b"\x01\x02context")) == []
    assert (framer.written(), framer.peer.ttl_ns) == (command(b"PONG", b"context"), 25_800_000_000)


@pytest.mark.parametrize(
    ("subscribe", "cancel"),
    [
        (lambda prefix: frame(b"\x01" + prefix), lambda prefix: frame(b"\x00" + prefix)),
        (lambda prefix: command(b"SUBSCRIBE", prefix), lambda prefix: command(b"CANCEL", prefix)),
    ],
    ids=["3.0", "3.1"],
)
def test_a_subscriber_gets_each_packet_of_its_prefixes_once(subscribe, cancel):
    framer, packets = Framer(True), (b"a", b"ab", b"abc", b"b", b"")
    for change, wanted in [
        (frame(b"chatter"), []),
        (subscribe(b"ab") * 2, [b"ab", b"abc"]),
        (subscribe(b"a") + subscribe(b"b"), [b"a", b"ab", b"abc", b"b"]),
        (cancel(b"a") + cancel(b"never"), [b"ab", b"abc", b"b"]),
        (cancel(b"ab"), [b"b"]),
        (subscribe(b""), packets),
    ]:
        assert framer.feed(change) == []
        assert framer.offer(*packets).written() == b"".join(map(frame, wanted))


@pytest.mark.parametrize(
    "prefixes", [[bytes([n]) for n in range(MAX_PREFIXES + 1)], [bytes(255), bytes(256)]]
)
def test_subscriptions_have_limits(prefixes):
    framer = Framer(True)
    for prefix in prefixes:
        assert not framer.peer.broken
        framer.feed(frame(b"\x01" + prefix))
    assert framer.peer.broken


def test_a_full_outbox_drops_whole_frames_until_it_has_emptied():
    framer, (a, b, c, d) = Framer(True, outbox=700), (bytes([n]) * 300 for n in range(4))
    framer.feed(frame(b"\x01"))
    written = framer.offer(a, b, c).written(100) + framer.offer(c).written() + framer.offer(d).written()
    assert written == frame(a) + frame(b) + frame(d)


def test_random_streams_are_read_as_a_second_reader_reads_them():
    words = [sys.executable, Path(__file__).with_name("fuzz.py"), "300000", "1"]
    said = subprocess.check_output(words, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, text=True)
    assert min(literal_eval(said[said.index("{") :]).values()) > 10_000


def shake(kind, theirs):
    source, written = io.BytesIO(theirs), []

    def read(size):
        if len(data := source.read(size)) < size:
            raise EOFError
        return data

    return shake_hands(kind, read, written.append), b"".join(written), source.read()


@pytest.mark.parametrize(("version", "speaks_3_1"), [((3, 0), False), ((3, 1), True), ((4, 0), True)])
def test_the_handshake_reads_no_byte_beyond_its_own(version, speaks_3_1):
    theirs = greeting(version) + ready(b"XPUB", {b"Identity": b"", b"X-Long": bytes(300)}) + b"rest"
    assert shake("SUB", theirs) == (speaks_3_1, greeting() + ready(b"SUB"), b"rest")


def test_a_peer_of_zmtp_2_is_greeted_in_its_own_way():
    start = greeting()[:10]
    assert shake("SUB", start + b"\x01\x01" + frame(b"name") + b"rest") == (
        False,
        start + b"\3\2\0\0",
        b"rest",
    )


@pytest.mark.parametrize(
    ("theirs", "why"),
    [
        (b"GET / HTTP/1.1\r\n", "does not speak"),
        (greeting((1, 8))[:12] + frame(b""), "a PUSH socket, where a PUB"),
        (greeting(mechanism=b"CURVE"), "security.key is not set"),
        (greeting(mechanism=b"PLAIN"), "other than CURVE"),
        (greeting() + ready(b"PUSH"), "a PUSH socket, where a PUB"),
        (greeting() + ready(b"\x1b[2J"), "some other socket"),
        (greeting() + command(b"ERROR", b"\x02no"), "refused"),
        (greeting() + command(b"READY", b"\x0bSocket-Type\0\0\0\x09PUB"), "malformed"),
        (greeting() + b"\x06\x7f" + bytes(7), "malformed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_failed_handshake_says_why(theirs, why):
    with pytest.raises(HandshakeError, match=why):
        shake("SUB", theirs)


def test_a_damaged_handshake_raises_nothing_else():
    draw, endings = random.Random(0), set()
    for _ in range(20_000):
        data = bytearray(greeting() + ready(b"SUB", {b"Identity": b"me"}))
        data[draw.randrange(len(data))] = draw.choice([draw.randrange(256), draw.randrange(8)])
        try:
            endings.add(shake("PUB", data)[0])
        except (HandshakeError, EOFError) as error:
            endings.add(type(error))
    assert endings == {True, False, HandshakeError, EOFError}
