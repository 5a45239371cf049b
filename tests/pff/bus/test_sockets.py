import socket as unix
import stat
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
import zmq
import zmq.auth

from pff.bus import binding, endpoints, security, sockets
from pff.config import Bus, Security
from pff.errors import InputError
from tests.peers import free_addresses


def test_defaults_are_private_to_the_user(short_path, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(short_path))
    bus = endpoints.resolve(Bus())
    assert bus.sensors == (f"ipc://{short_path}/pff/sensors",)
    assert stat.S_IMODE((short_path / "pff").stat().st_mode) == 0o700
    (short_path / "pff").chmod(0o777)
    with pytest.raises(InputError, match="not a folder private"):
        endpoints.resolve(Bus())


@pytest.mark.parametrize(
    "endpoint",
    [
        "7701",
        "tcp://127.0.0.1",
        "tcp://127.0.0.1:0",
        "tcp://127.0.0.1:70000",
        "udp://a:1",
        "ipc://",
        "ipc://\0",
    ],
)
def test_malformed_endpoints_are_refused(endpoint):
    with pytest.raises(InputError, match="is not an endpoint"):
        endpoints.check(endpoint)


@pytest.mark.parametrize("transport", ["inproc", "tcp", "ipc"])
def test_an_endpoint_can_be_bound_again_at_once_but_not_twice(context, short_path, transport):
    address = {"inproc": "name", "tcp": free_addresses(1)[0], "ipc": short_path / "name"}[transport]
    endpoint = f"{transport}://{address}"
    for _ in range(50):
        sockets.release(sockets.bind(context, zmq.PUB, endpoint))
    with sockets.bind(context, zmq.PUB, endpoint), pytest.raises(binding.InUseError):
        sockets.bind(context, zmq.PUB, endpoint)


def test_one_address_serves_one_endpoint():
    with pytest.raises(InputError, match="two endpoints"):
        endpoints.resolve(Bus("inproc://a", "inproc://b", "inproc://c", "inproc://a"))


def test_which_addresses_stay_on_this_host():
    local = ["tcp://127.0.0.1:1", "tcp://[::1]:1", "tcp://localhost:1", "ipc://a", "inproc://a"]
    beyond = ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://[::]:1", "tcp://eth0:1", "tcp://127.0.0.1.example:1"]
    assert all(map(endpoints.is_local, local))
    assert not any(map(endpoints.is_local, beyond))


def test_a_file_is_never_unlinked(context, short_path):
    (short_path / "notes").write_text("mine")
    (short_path / "link").symlink_to("nowhere")
    for name in ("notes", "link", "."):
        with pytest.raises(InputError, match="not a socket"):
            sockets.bind(context, zmq.PUB, f"ipc://{short_path}/{name}")
    assert (short_path / "notes").read_text() == "mine"


def test_of_many_that_bind_a_stale_path_at_once_one_wins(context, short_path):
    def attempt(path, barrier):
        barrier.wait()
        try:
            return sockets.bind(context, zmq.PUB, f"ipc://{path}")
        except binding.InUseError:
            return None

    with ThreadPoolExecutor(6) as pool:
        for number in range(20):
            path = short_path / str(number)
            with unix.socket(unix.AF_UNIX) as dead:
                dead.bind(str(path))
            (winner,) = filter(None, pool.map(attempt, [path] * 6, [Barrier(6)] * 6))
            sockets.release(winner)
            assert not path.exists()


def test_keys_are_standard_private_and_never_overwritten(tmp_path):
    public, secret = security.make_keys(tmp_path / "new" / "loop")
    assert zmq.auth.load_certificate(secret) == (
        security.read_key(public),
        security.read_key(secret, "secret"),
    )
    assert zmq.auth.load_certificate(public)[1] is None
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    with pytest.raises(InputError, match="never overwritten"):
        security.make_keys(tmp_path / "new" / "loop")
    with pytest.raises(InputError, match="holds no secret key"):
        security.check(Security(key=str(public)))
    with pytest.raises(InputError, match=r"security\.key is missing"):
        security.check(Security(authorized=(str(public),)))


def test_one_socket_trusts_a_different_key_at_each_endpoint(context, short_path):
    keys = {
        name: [str(path) for path in security.make_keys(short_path / name)] for name in ("a", "b", "loop")
    }
    servers = [
        sockets.bind(
            context, zmq.PUSH, f"ipc://{short_path}/{name}", Security(keys[name][1], (keys["loop"][0],))
        )
        for name in "ab"
    ]
    addresses = [f"ipc://{short_path}/{name}" for name in "ab"]
    client = sockets.connect(
        context, zmq.PULL, addresses, Security(keys["loop"][1]), [keys[n][0] for n in "ab"]
    )
    for server in servers:
        server.sndtimeo = client.rcvtimeo = 30_000
        server.send(server.last_endpoint)
        assert client.recv() == server.last_endpoint
