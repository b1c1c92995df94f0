import json
import shutil
import socket

import pytest
import zmq

from testbed.bench.load import load_bench
from testbed.bus import messages as m
from testbed.bus.endpoints import parse_endpoint
from testbed.bus.keys import allowed_keys, controller_keys, make_keys, node_secret
from testbed.errors import BusError, InputError
from testbed.node.authenticator import CurveAuthenticator
from testbed.node.launch import open_nodes
from testbed.node.radios import mute_radios
from testbed.node.service import serve_node
from tests.bus.helpers import Radios, bench_text, both, served, small_bench

BENCH = small_bench()


@pytest.fixture
def keys(tmp_path):
    make_keys(tmp_path / "keys", "first")
    return tmp_path / "keys"


@pytest.fixture
def radios():
    return Radios(BENCH)


@pytest.fixture
def endpoints(keys, radios):
    auth = CurveAuthenticator(node_secret(keys), lambda: set(allowed_keys(keys)))
    with served(BENCH, radios, "a", auth) as a, served(BENCH, radios, "a1", auth) as a1:
        yield {"a": a, "a1": a1}


def with_keys(endpoints, folder):
    return small_bench(endpoints, bus=f"keys = '{folder}'" if folder else "")


def second_host(keys):
    other = keys.with_name("other")
    other.mkdir()
    shutil.copy(keys / "node.key", other)
    assert [p.name for p in make_keys(other, "second")] == ["second.key", "controller.key_secret"]
    return other


def test_the_command_makes_private_keys_and_never_replaces_them(cli, tmp_path):
    made = json.loads(cli("keys", "--json").stdout)["made"]
    assert len(made) == 4
    assert {
        path.stat().st_mode & 0o077 for path in [tmp_path / "keys", *tmp_path.glob("keys/**/*")]
    } == {0}
    before = controller_keys(tmp_path / "keys")
    assert make_keys(tmp_path / "keys") == []
    assert controller_keys(tmp_path / "keys") == before


def test_keys_are_found_beside_the_bench_file(tmp_path):
    (tmp_path / "bench.toml").write_text(bench_text(bus='keys = "k"'))
    assert load_bench(tmp_path / "bench.toml").bus.keys == tmp_path.resolve() / "k"


@pytest.mark.parametrize(
    ("case", "why"),
    [
        ("none", "it needs a key"),
        ("not allowed", "does not allow this controller's key"),
        ("foreign", "node.key here is not its key"),
    ],
)
def test_a_wrong_key_is_told_so_and_reaches_no_radio(keys, endpoints, radios, case, why):
    folder = second_host(keys) if case == "not allowed" else None
    if case == "foreign":
        make_keys(folder := keys.with_name("foreign"))
    bench = with_keys(endpoints, folder)
    with pytest.raises(BusError, match=why), open_nodes(bench):
        pass
    assert why in mute_radios(bench, bench.users, direct=False)["a1"]
    assert radios.calls == []


def test_any_allowed_key_mutes_whoever_holds_the_lease(keys, endpoints, radios):
    other = second_host(keys)
    shutil.copy(other / "allowed" / "second.key", keys / "allowed")  # while the nodes run
    with open_nodes(with_keys(endpoints, keys)) as nodes:
        nodes.configure(BENCH.plan)
        nodes.push(both())
        assert nodes.capture(["a"], 2**16, words=True)["a"].words.nbytes > 2**21
        bench = with_keys(endpoints, other)
        assert mute_radios(bench, bench.all_radios, direct=False) == {"a": "", "a1": ""}
        assert not radios.loud()
        with pytest.raises(BusError, match="muted by"):
            nodes.ask({"a": m.Commit(number=1)}, m.InForce)


@pytest.fixture
def no_sockets(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("the refusal came too late")

    monkeypatch.setattr(zmq, "Context", refuse)
    monkeypatch.setattr(socket, "gethostbyname", refuse)


@pytest.mark.parametrize(
    "host", ["192.0.2.1", "node.invalid", "[2001:db8::1]", "127.0.0.1.invalid"]
)
def test_other_addresses_need_keys(no_sockets, host):
    bench = small_bench({"a": f"tcp://{host}:5601", "a1": "5602"})
    with pytest.raises(InputError, match=r"not loopback.*testbed keys"), open_nodes(bench):
        pass
    with pytest.raises(InputError, match="not loopback"):
        serve_node(bench, bench.radio("a"), None, print)
    assert "not loopback" in mute_radios(bench, bench.stations, direct=False)["a"]


@pytest.mark.parametrize("listen", ["*:5601", "0.0.0.0:5601", "[::]:5601"])
def test_wildcards_need_keys(no_sockets, listen):
    with pytest.raises(InputError, match="not loopback"):
        serve_node(BENCH, BENCH.radio("a"), listen, print)


def test_events_stay_on_loopback(no_sockets):
    with (
        pytest.raises(InputError, match="loopback only"),
        open_nodes(small_bench(bus='events = "*:5600"')),
    ):
        pass


@pytest.mark.parametrize("text", ["5601", ":5601", " localhost:5601", "TCP://127.0.0.1:5601"])
def test_the_usual_spellings_of_loopback(text):
    assert str(parse_endpoint(text, "endpoint")) == "tcp://127.0.0.1:5601"


@pytest.mark.parametrize("text", ["", "host", "tcp://host:0", "host:70000", "ipc:///x", "a:1;b:2"])
def test_bad_endpoints_are_explained(text):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        parse_endpoint(text, "endpoint")


def test_key_files_are_checked(keys):
    secret = keys / "controller.key_secret"
    text, good = secret.read_text(), controller_keys(keys)
    secret.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert controller_keys(keys) == good
    secret.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        controller_keys(keys)
    secret.write_text(text[:-20])
    with pytest.raises(InputError, match="no valid secret key"):
        controller_keys(keys)
    secret.unlink()
    with pytest.raises(InputError, match="missing"):
        controller_keys(keys)
    (keys / "allowed" / "broken.key").write_bytes(b"\xff\x00")
    assert len(list(allowed_keys(keys))) == 1
