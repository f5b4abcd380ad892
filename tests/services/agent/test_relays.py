import socket
import threading
from contextlib import contextmanager, suppress

import pytest

from peerwatt.errors import InputError
from peerwatt.services.agent.relays import HttpRelay
from peerwatt.services.messages import CommitmentMessage

MESSAGE = CommitmentMessage(
    auction=1, member="0x" + "11" * 20, commitment="0x" + "22" * 32, signature="0x" + "33" * 64
)


@contextmanager
def answering(head, drip=b""):
    """A server that sends `head`, and then `drip` over and over until the block ends."""
    done = threading.Event()

    def serve():
        with listener.accept()[0] as connection, suppress(OSError):
            connection.recv(65536)
            connection.sendall(head)
            while not done.wait(0.02):
                connection.sendall(drip)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"http://user:secret@127.0.0.1:{listener.getsockname()[1]}"
        done.set()


def test_a_relay_that_answers_a_byte_at_a_time_cannot_hold_the_agent():
    with answering(b"HTTP/1.1 200 OK\r\nX-Padding: ", b"a") as url:
        answer = HttpRelay(url, 0.3)(MESSAGE)
    assert not answer.stored and "did not answer" in answer.detail and "secret" not in answer.detail


def test_a_silent_relay_is_named_so_whichever_timer_ends_first(monkeypatch):
    join = threading.Thread.join
    monkeypatch.setattr(threading.Thread, "join", lambda thread, _seconds: join(thread))
    with answering(b"") as url:
        assert "did not answer in 0.05 s" in HttpRelay(url, 0.05)(MESSAGE).detail


def test_an_endless_answer_is_cut_short():
    with answering(b"HTTP/1.1 500 Oops\r\n\r\n", b"[" * 3000) as url:
        assert HttpRelay(url, 30)(MESSAGE).detail.endswith("answered 500")


def test_too_early_is_told_from_a_refusal():
    with answering(b'HTTP/1.1 425 Early\r\nContent-Length: 17\r\n\r\n{"detail":"soon"}') as url:
        answer = HttpRelay(url, 30)(MESSAGE)
    assert answer.early and not answer.stored and answer.detail.endswith("425: soon")


@pytest.mark.parametrize("url", ["localhost:8640", "ftp://relay", "http://", "http://a:port"])
def test_a_bad_address_is_named(url):
    with pytest.raises(InputError, match="http://host:port"):
        HttpRelay(url, 1)
