"""A port and its connections, against stock libzmq and against peers that misbehave."""

import os
import socket
import time
from contextlib import ExitStack, suppress

import psutil
import pytest
import zmq

from hwsim.links import cable
from pff.bus import binding, connections, sockets, streams
from pff.bus.port import MAX_PEERS
from pff.bus.security import make_keys
from pff.config import Security
from pff.errors import InputError
from pff.limits import MAX_PACKET_BYTES
from tests.peers import free_addresses
from tests.pff.bus.zmtp import Raw, command, frame, greeting
from tests.processes import PATIENCE_S, until

both_wires = pytest.mark.parametrize("direct", [True, False], ids=["direct", "libzmq"])


@pytest.fixture
def plug(context, bus):
    """Our end, as the loop has it. Its `losses` count the publishers that have gone."""
    cable.prepare()
    with ExitStack() as stack:

        def start(publish_at=bus.commands, subscribe_to=(bus.sensors,), **options):
            ours = cable.Cable(context, publish_at, subscribe_to, **options)
            stack.callback(ours.close)
            ours.losses = []
            ours.start(lambda: ours.losses.append(1)).keep_alive()
            return ours

        yield start


def hear(ours, publisher):
    """Wait until what this publisher sends arrives."""
    hello, last = os.urandom(8), os.urandom(8)
    until(lambda: publisher.send(hello) or hello in iter(lambda: ours.receive(0.01), None))
    publisher.send(last)
    until(lambda: last in iter(ours.receive, None))


def reach(ours, subscriber):
    """Wait until what we send arrives."""
    until(lambda: (ours.receive(0.001), ours.send(b"hello"), subscriber.poll(10))[-1])
    ours.send(b"hello, last")
    subscriber.rcvtimeo = 1000 * PATIENCE_S
    while subscriber.recv() != b"hello, last":
        pass
    return subscriber


def has_ipv6():
    with suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True


@pytest.mark.parametrize(
    "form", ["ipc://{folder}/{port}", "ipc://@{folder}{port}", "tcp://localhost:{port}", "tcp://[::1]:{port}"]
)
def test_several_stock_peers_on_each_side_get_every_size_of_packet(context, plug, short_path, form):
    if "::" in form and not has_ipv6():
        pytest.skip("this host has no IPv6")
    ports = [address.partition(":")[2] for address in free_addresses(3)]
    own, *theirs = (form.format(folder=short_path, port=port) for port in ports)
    ours, packets = plug(own, theirs), [os.urandom(size) for size in (0, 1, 255, 256, MAX_PACKET_BYTES)]
    assert ours.wire == "direct"
    for endpoint, kind in zip(theirs, (zmq.PUB, zmq.XPUB), strict=True):
        hear(ours, publisher := sockets.bind(context, kind, endpoint))
        publisher.send_multipart([*packets, bytes(3_000_000), b"after"])
        expected = [*packets, bytes(MAX_PACKET_BYTES + 1), b"after"]
        assert [ours.receive(PATIENCE_S) for _ in expected] == expected
    first = reach(ours, sockets.connect(context, zmq.SUB, own))
    second = reach(ours, sockets.connect(context, zmq.SUB, own))
    reach(ours, first), reach(ours, second)
    for packet in packets:
        ours.send(packet)
    for subscriber in (first, second):
        assert [each for each in iter(subscriber.recv, packets[-1]) if b"hello" not in each] == packets[:-1]
    assert not ours.counts


def test_a_stock_subscriber_chooses_by_prefix(context, plug, bus):
    ours, subscriber = plug(), sockets.connect(context, zmq.SUB, bus.commands)
    reach(ours, subscriber)
    subscriber.subscribe(b"b")
    subscriber.unsubscribe(b"")

    def heard():
        ours.receive(0.01)
        ours.send(b"a"), ours.send(b"b")
        return list(iter(subscriber.recv, b"b"))

    until(lambda: heard() == [])


def test_a_flood_from_one_publisher_does_not_shut_out_another(context, plug, bus):
    ours = plug(subscribe_to=[bus.sensors, f"{bus.sensors}2"])
    with streams.listen(bus.sensors) as first, streams.listen(f"{bus.sensors}2") as second:
        first.settimeout(PATIENCE_S), second.settimeout(PATIENCE_S)
        loud, quiet = (Raw(each.accept()[0]).greet(b"PUB") for each in (first, second))
    assert loud.next_frame() == quiet.next_frame() == (4, b"\x09SUBSCRIBE")
    loud.write(frame(b"noise") * 5000)
    quiet.write(frame(b"signal"))
    assert b"signal" in (ours.receive(PATIENCE_S), ours.receive(PATIENCE_S))


def test_a_publisher_of_3_0_is_subscribed_to_in_its_spelling_and_read_to_its_last_packet(plug, bus):
    ours = plug()
    with streams.listen(bus.sensors) as listener:
        listener.settimeout(PATIENCE_S)
        old = Raw(listener.accept()[0]).greet(b"PUB", (3, 0))
    assert old.next_frame() == (0, b"\x01")
    old.write(frame(b"last") + frame(b"half of a frame")[:9])
    old.close()
    time.sleep(2 * cable.TEND_S)
    assert not ours.losses and ours.receive(PATIENCE_S) == b"last"
    assert ours.receive(0.05) is None and until(lambda: ours.losses) == [1] and not ours.counts


def test_a_subscriber_that_stops_reading_delays_nobody_and_gets_no_half_frame(context, plug, bus):
    ours, stopped = plug(), Raw.to(bus.commands).greet(b"SUB", (3, 0))
    stopped.write(frame(b"\x01") + command(b"PING", bytes(2)))
    assert stopped.next_frame() == (4, b"\x04PONG")
    reader = reach(ours, sockets.connect(context, zmq.SUB, bus.commands))
    for number in range(300):
        ours.send(packet := number.to_bytes(2) * 50_000)  # so large that the kernel takes part of one
        ours.receive()
        while not reader.poll(1):
            ours.receive(0.001)
        assert reader.recv() == packet
    numbers = []
    while (body := (ours.send(b"end"), stopped.next_frame())[1][1]) != b"end":
        if b"hello" not in body:
            assert body == body[:2] * 50_000
            numbers.append(int.from_bytes(body[:2]))
    assert 2 < len(numbers) < 50 and numbers == list(range(len(numbers)))
    assert not ours.counts


def test_heartbeats_keep_an_idle_link_up_in_both_directions(context, plug):
    own, theirs = (f"tcp://{address}" for address in free_addresses(2))
    ours, publisher = plug(own, [theirs]), sockets.bind(context, zmq.PUB, theirs)
    subscriber = sockets.connect(context, zmq.SUB, own)  # over TCP it has heartbeats
    hear(ours, publisher), reach(ours, subscriber)
    events = subscriber.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    assert not events.poll(3200) and not ours.losses
    subscriber.disable_monitor()


def test_peers_that_misbehave_are_dropped_and_counted_and_the_rest_are_served(
    context, plug, bus, monkeypatch
):
    ours = plug()
    reader = reach(ours, sockets.connect(context, zmq.SUB, bus.commands))
    Raw.to(bus.commands).close()  # to look and leave is no fault
    stranger, pusher = Raw.to(bus.commands), Raw.to(bus.commands).greet(b"PUSH")
    breaker, mortal = (Raw.to(bus.commands).greet(b"SUB") for _ in range(2))
    monkeypatch.setattr(connections, "HANDSHAKE_S", 0.2)
    staller = Raw.to(bus.commands)
    stranger.write(b"GET / HTTP/1.1\r\n\r\n")
    staller.write(greeting()[:20])
    breaker.write(b"\xf0\x00")
    mortal.write(command(b"PING", b"\x00\x01"))  # to be given up after 0.1 s of silence
    for peer in (stranger, pusher, breaker, mortal, staller):
        with suppress(ConnectionResetError):
            peer.read()
    until(lambda: ours.counts == {"peer_dropped": 4})
    reach(ours, reader)


def test_a_subscriber_beyond_the_limit_waits_for_a_place(context, plug, bus):
    ours = plug()
    seated = [Raw.to(bus.commands).greet(b"SUB") for _ in range(MAX_PEERS)]
    late = sockets.connect(context, zmq.SUB, bus.commands)
    until(lambda: ours.counts["peer_dropped"])
    assert f"{MAX_PEERS} subscribers" in ours.complaint
    seated.pop().close()
    reach(ours, late)
    with pytest.raises(InputError, match="too many"):
        plug(f"{bus.commands}2", [f"{bus.sensors}{number}" for number in range(MAX_PEERS + 1)])


@both_wires
@pytest.mark.parametrize("mistake", ["PUSH", "CURVE"])
def test_it_connects_after_a_refused_handshake(context, plug, bus, short_path, direct, mistake):
    keys = Security(str(make_keys(short_path / "key")[1])) if mistake == "CURVE" else sockets.OPEN
    wrong = sockets.bind(context, zmq.PUSH if mistake == "PUSH" else zmq.PUB, bus.sensors, keys)
    ours = plug(direct=direct)
    until(lambda: ours.counts["handshake_failed"] >= 2)
    assert ("key" in ours.complaint) == (direct and mistake == "CURVE")
    assert ("CURVE" if direct and mistake == "CURVE" else "PUB socket") in ours.complaint
    sockets.release(wrong)
    hear(ours, sockets.bind(context, zmq.PUB, bus.sensors))
    assert not ours.losses


@both_wires
def test_a_publisher_that_restarts_is_noticed_each_time(context, plug, bus, direct):
    ours = plug(direct=direct)
    for life in range(1, 4):
        hear(ours, publisher := sockets.bind(context, zmq.PUB, bus.sensors))
        sockets.release(publisher)
        until(lambda life=life: ours.receive(0.01) or len(ours.losses) == life)
    assert not ours.counts


def test_each_endpoint_has_the_best_wire_that_it_can(context, plug, bus):
    ours = plug(subscribe_to=[bus.sensors, "inproc://guides"])
    for endpoint in (bus.sensors, "inproc://guides"):
        hear(ours, sockets.bind(context, zmq.PUB, endpoint))
    assert ours.wire == "direct and libzmq"


def test_closing_leaves_no_descriptor_thread_or_path(context, bus):
    cable.prepare()
    publisher = sockets.bind(context, zmq.PUB, bus.sensors)
    process = psutil.Process()
    descriptors, threads = process.num_fds(), process.num_threads()
    with cable.Cable(context, bus.commands, [bus.sensors, f"{bus.sensors}-absent"]) as ours:
        hear(ours, publisher)
        Raw.to(bus.commands).greet(b"SUB").stream.close()
    until(lambda: process.num_fds() <= descriptors and process.num_threads() <= threads)
    assert not os.path.lexists(bus.commands.removeprefix("ipc://"))


def test_listening_refuses_what_binding_refuses(short_path):
    (short_path / "notes").write_text("mine")
    port = free_addresses(1)[0].partition(":")[2]
    with streams.listen(f"tcp://lo:{port}"), streams.listen(f"ipc://{short_path}/live"):
        for endpoint, why in [
            (f"tcp://127.0.0.1:{port}", binding.InUseError),
            (f"ipc://{short_path}/live", binding.InUseError),
            (f"ipc://{short_path}/notes", "not a socket"),
            (f"ipc://{short_path}/no/folder", "No such file"),
            (f"tcp://nosuchif0:{port}", "no such address or interface"),
        ]:
            with pytest.raises(InputError, match=why) if isinstance(why, str) else pytest.raises(why):
                streams.listen(endpoint)
    streams.listen(f"ipc://{short_path}/live").close()  # its owner is dead now
    assert (short_path / "notes").read_text() == "mine"
