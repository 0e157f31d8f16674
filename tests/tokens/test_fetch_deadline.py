"""`JWKS_TIMEOUT` bounds a whole fetch. Each slow step here would last `STALL`, so a busy machine changes nothing."""

import json
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from time import monotonic
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from accesscontrol.models import Realm
from accesscontrol.tokens import keys
from accesscontrol.tokens.errors import KeysUnavailable
from tests.rest.support import outcome
from tests.tokens.support import DOWN, bearing, jwk, private_key, status, token

STALL = 10
KEY_SET = json.dumps({"keys": [jwk("north")]}).encode()
OK = b"HTTP/1.1 200 OK\r\n"


@pytest.fixture(autouse=True)
def short_deadline(configure, monkeypatch):
    configure(JWKS_TIMEOUT=0.3)
    monkeypatch.setenv("no_proxy", "*")


@contextmanager
def slow_server(start, drip=b"", tls=None):
    """Answers one request with `start`, then sends `drip` again and again. `left` is set when the client hangs up."""
    listener = socket.create_server(("127.0.0.1", 0))
    state, done = SimpleNamespace(port=listener.getsockname()[1], left=threading.Event()), threading.Event()

    def serve():
        try:
            connection = listener.accept()[0]
            with tls.wrap_socket(connection, server_side=True) if tls else connection as peer:
                peer.recv(65536)
                peer.sendall(start)
                end = monotonic() + STALL
                while drip and monotonic() < end and not done.wait(0.02):
                    peer.sendall(drip)
        except OSError:
            state.left.set()

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield state
    finally:
        done.set()
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)
        listener.close()
        thread.join(STALL)


@pytest.fixture
def tls(tmp_path, monkeypatch):
    """A server context for localhost, whose certificate this process trusts."""
    key, now, file = private_key("tls"), datetime.now(UTC), tmp_path / "localhost.pem"
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    made = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    made = made.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
    form = serialization.Encoding.PEM
    secret = key.private_bytes(form, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.write_bytes(made.sign(key, hashes.SHA256()).public_bytes(form) + secret)
    monkeypatch.setenv("SSL_CERT_FILE", str(file))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(file)
    return context


def fetch_from(url):
    Realm.objects.filter(slug="north").update(public_key="", jwks_url=url)


def gives_up():
    began = monotonic()
    return outcome(bearing(token()).get("/shops/")) == DOWN and monotonic() - began < STALL / 2


SLOW = {
    "status line": ("http", b"HTTP/1.1 200 ", b"K"),
    "headers": ("http", OK + b"X-Slow: ", b"x"),
    "interim answers": ("http", b"", b"HTTP/1.1 100 Continue\r\n\r\n"),
    "body": ("http", OK + b"\r\n" + KEY_SET, b" "),
    "chunk size": ("http", OK + b"Transfer-Encoding: chunked\r\n\r\n", b"0"),
    "TLS handshake": ("https", b"\x16\x03\x03\x30\x00", b"\0"),
}


@pytest.mark.parametrize("step", SLOW)
def test_a_slow_server_is_left_at_the_deadline(step, caplog):
    scheme, start, drip = SLOW[step]
    with slow_server(start, drip) as server:
        before = set(threading.enumerate())
        fetch_from(f"{scheme}://127.0.0.1:{server.port}/")
        assert gives_up()
        assert server.left.wait(STALL / 2)
        assert set(threading.enumerate()) <= before
    assert "JWKS_TIMEOUT" in caplog.text


def test_slow_headers_over_tls_are_left_too(tls):
    with slow_server(OK + b"X-Slow: ", b"x", tls) as server:
        fetch_from(f"https://localhost:{server.port}/")
        assert gives_up()
        assert server.left.wait(STALL / 2)


def test_a_slow_proxy_is_left_too(monkeypatch):
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, port, *args, **kw: resolve("127.0.0.1", port, *args, **kw))
    with slow_server(OK + b"X-Slow: ", b"x") as proxy:
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{proxy.port}")
        monkeypatch.setenv("no_proxy", "")
        fetch_from("https://keys.test/")
        assert gives_up()
        assert proxy.left.wait(STALL / 2)


@pytest.mark.parametrize(("host", "expected"), [("localhost", 200), ("127.0.0.1", 503)])
def test_keys_come_over_tls_from_the_host_that_the_certificate_names(tls, configure, host, expected):
    configure(JWKS_TIMEOUT=STALL)
    with slow_server(OK + b"Content-Length: %d\r\n\r\n%s" % (len(KEY_SET), KEY_SET), tls=tls) as server:
        before = set(threading.enumerate())
        fetch_from(f"https://{host}:{server.port}/")
        assert status(token()) == expected
        assert set(threading.enumerate()) <= before


def test_a_name_lookup_that_hangs_is_left_and_not_repeated(provider, configure, monkeypatch):
    configure(JWKS_RETRY_AFTER=0)
    answer, asked, real = threading.Event(), [], socket.getaddrinfo

    def hang(*args, **kwargs):
        asked.append(args)
        answer.wait(STALL)
        return real(*args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", hang)
    try:
        assert (gives_up(), gives_up(), len(asked)) == (True, True, 1)
    finally:
        answer.set()
    configure(JWKS_TIMEOUT=STALL)
    assert status(token()) == 200


def test_a_name_that_is_unknown_gives_503(provider, monkeypatch, caplog):
    def unknown(*args, **kwargs):
        raise socket.gaierror("no such name")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    assert gives_up()
    assert "no such name" in caplog.text


@pytest.mark.parametrize(("silent", "expected"), [(1, 200), (3, 503)])
def test_an_address_that_is_silent_leaves_time_for_the_next(provider, configure, monkeypatch, silent, expected):
    configure(JWKS_TIMEOUT=STALL)
    waits, resolve, connect = [], socket.getaddrinfo, socket.socket.connect

    def silent_at_first(self, address):
        waits.append(self.gettimeout())
        if len(waits) <= silent:
            raise TimeoutError
        connect(self, address)

    monkeypatch.setattr(socket, "getaddrinfo", lambda *args, **kwargs: resolve(*args, **kwargs) * 3)
    monkeypatch.setattr(socket.socket, "connect", silent_at_first)
    assert status(token()) == expected
    assert waits[0] <= STALL / 2


def test_a_request_does_not_wait_longer_for_anothers_fetch(provider, configure):
    source = keys.key_set(provider.url)

    @contextmanager
    def another_fetch():
        source.lock.acquire()
        end = threading.Timer(STALL, source.lock.release)
        end.start()
        yield
        end.cancel()
        if source.lock.locked():
            source.lock.release()

    with another_fetch():
        assert gives_up()
    configure(JWKS_TIMEOUT=STALL)
    provider.body = {"keys": [jwk("new")]}
    assert status(token(key=private_key("new"))) == 200
    configure(JWKS_TIMEOUT=0.3, JWKS_MAX_AGE=0)
    with another_fetch():
        assert status(token(key=private_key("new"))) == 200
        assert gives_up()


def test_requests_that_waited_for_a_failed_fetch_do_not_each_try_again(provider, configure):
    configure(JWKS_RETRY_AFTER=0, JWKS_TIMEOUT=STALL)
    provider.status = 500
    source, began = keys.key_set(provider.url), monotonic()
    with ThreadPoolExecutor(4) as pool:
        errors = [future.exception() for future in [pool.submit(source.current, began) for _ in range(4)]]
    assert ({type(error) for error in errors}, provider.hits) == ({KeysUnavailable}, 1)


def test_one_request_causes_one_fetch(provider, configure):
    configure(JWKS_RETRY_AFTER=0, JWKS_MAX_AGE=0, JWKS_TIMEOUT=STALL)
    assert status(token()) == 200
    provider.status = 500
    assert (status(token(key=private_key("new"))), provider.hits) == (503, 2)
