"""HTTP to a node: how many connections, which secrets, and what an error says."""

import json
import shutil
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from peerwatt.chain.node import Node, RpcError, Unreachable
from peerwatt.errors import InputError
from tests.support.nodes import anvil
from tests.support.proxy import Door, Status, failing, proxy

TOKEN = "eyJhbGc.secret-1_x"


@pytest.fixture(scope="module")
def url():
    with anvil("--accounts", 0) as started:
        yield started


@pytest.fixture
def nodes(tmp_path, monkeypatch):
    """The nodes file."""
    monkeypatch.setenv("PEERWATT_NODES", str(tmp_path / "nodes.toml"))
    (tmp_path / "nodes.toml").touch()
    return tmp_path / "nodes.toml"


@pytest.fixture
def tls(tmp_path):
    """A server's side of TLS. Its certificate is its own authority, and lies in ca.pem."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out ca.pem"
    )
    names = ["-subj", "/CN=pilot", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command.split(), *names], cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "ca.pem", tmp_path / "key.pem")
    return context


def test_a_process_holds_one_connection_to_each_node_whatever_its_threads_do(url):
    doors, together = (Door(), Door()), threading.Barrier(8)
    with proxy(url, door=doors[0]) as first, proxy(url, door=doors[1]) as second:
        shared = Node.connect([first, second])

        def work(_):
            together.wait()
            own = Node.connect([first, second], timeout=20)
            shared._endpoints.survey()
            return [node.block().number for node in (shared, shared.pinned(), own)]

        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(work, range(8))) == [[0, 0, 0]] * 8
    assert [door.peak for door in doors] == [1, 1]


def test_a_node_with_too_many_connections_is_named(url):
    with proxy(url, door=Door(most_connections=0)) as full, pytest.raises(Unreachable, match="has too many"):
        Node.connect([full])


@pytest.mark.parametrize(
    ("status", "cause"),
    [
        (Status(403, '{"message":"Host not authorized."}'), "403: .*Besu's --host-allowlist"),
        (Status(403, "invalid host specified\n"), "403: .*geth's --http.vhosts"),
        (Status(401), r"401: .*bearer token, give one for this address in .*nodes\.toml"),
        (Status(429), "429: it is limiting the rate"),
        (Status(502, "no upstream for /secret"), "HTTP status 502$"),
    ],
    ids=range(5),
)
def test_an_http_error_names_its_cause(url, status, cause):
    with proxy(url, failing(None, status)) as node, pytest.raises(Unreachable, match=cause):
        Node.connect([node])


def test_an_rpc_error_under_a_failing_status_is_still_read(url):
    body = json.dumps({"jsonrpc": "2.0", "id": 1, "error": {"code": -32001, "message": "Nonce too low"}})
    with (
        proxy(url, failing(["eth_call"], Status(400, body))) as node,
        pytest.raises(RpcError, match="too low"),
    ):
        Node.connect([node]).request("eth_call")


def test_a_private_authority_is_named_and_trusted_only_for_its_own_node(url, nodes, tls):
    with proxy(url, door=Door(tls=tls)) as node, proxy(url, door=Door(tls=tls)) as other:
        nodes.write_text(f'["{node}"]\nca_file = "ca.pem"\n')
        assert Node.connect([node]).chain_id == 31337
        with pytest.raises(Unreachable, match=r"certificate is not trusted .* ca_file in .*nodes\.toml"):
            Node.connect([other])


def test_https_to_a_plain_port_is_named(url):
    with pytest.raises(Unreachable, match="Check that this port serves https"):
        Node.connect([url.replace("http:", "https:")])


def test_a_token_goes_to_its_own_node_and_to_no_other(url, nodes):
    guarded, stranger = Door(token=TOKEN), Door()
    with proxy(url, door=guarded) as node, proxy(url, door=stranger) as other:
        nodes.write_text(f'["{node}/"]\ntoken = "Bearer {TOKEN}"\n')
        Node.connect([node, other]).block()
        Node.connect([other]).block()
    assert (guarded.authorizations, stranger.authorizations) == ({f"Bearer {TOKEN}"}, {None})


@pytest.mark.parametrize(
    ("path", "token"), [("/a", "one"), ("/a/b/c", "two"), ("/ab", None), ("", None), ("/a/../x", None)]
)
def test_nodes_behind_one_gateway_are_told_apart_by_path(url, nodes, path, token):
    door = Door()
    with proxy(url, door=door) as gateway:
        nodes.write_text(f'["{gateway}/a/b"]\ntoken = "two"\n["{gateway}/a"]\ntoken = "one"\n')
        Node.connect([gateway + path])
    assert door.authorizations == {token and f"Bearer {token}"}


def test_a_token_for_https_is_not_sent_in_the_clear(url, nodes):
    door = Door()
    with proxy(url, door=door) as node:
        nodes.write_text(f'["{node.replace("http:", "https:")}"]\ntoken = "{TOKEN}"\n')
        Node.connect([node])
    assert door.authorizations == {None}


def test_a_token_does_not_follow_a_redirect(url, nodes):
    stranger = Door()
    with proxy(url, door=stranger) as other, proxy(url, failing(None, Status(307, Location=other))) as node:
        nodes.write_text(f'["{node}"]\ntoken = "{TOKEN}"\n')
        with pytest.raises(Unreachable, match="redirects"):
            Node.connect([node])
    assert stranger.authorizations == set()


def test_an_expired_token_is_named_but_not_shown_and_can_be_replaced_without_a_restart(url, nodes):
    door, file = Door(token=TOKEN), nodes.with_name("token.txt")
    file.write_text(f"{TOKEN}\r\n", "utf-16")
    with proxy(url, door=door) as address:
        nodes.write_text(f'["{address}"]\ntoken_file = "token.txt"\n')
        node = Node.connect([address])
        door.token = "newer"
        with pytest.raises(Unreachable, match="refused the token") as failure:
            node.block()
        file.write_text("newer\n")
        assert node.block().number == 0
    assert TOKEN not in str(failure.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('token = "secret"', "entry 1 must have a heading like"),
        ('["URL"]\ntokn = "secret"', "takes only token, token_file, ca_file"),
        ('["URL"]\ntoken = "secret\\nHost: x"', "a token is one word"),
        ('["URL"]\ntoken = "secret"\ntoken_file = "x"', "has both"),
        ('["URL"]\n["URL/"]', "has two entries"),
        ('["URL"]\ntoken_file = "gone"', "gone: cannot be read"),
        ('["URL"]\nca_file = "gone"', "gone: cannot be read"),
        ('["URL"]\nca_file = "nodes.toml"', "holds no certificate"),
        ('["URL"]\ntoken = secret', "not valid TOML"),
    ],
)
def test_a_bad_nodes_file_is_named_and_no_token_is_shown(url, nodes, text, cause):
    nodes.write_text(text.replace("URL", url))
    with pytest.raises(InputError, match=cause) as failure:
        Node.connect([url])
    assert "secret" not in str(failure.value)
