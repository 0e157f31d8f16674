"""One time limit for a whole HTTP request. urllib's own timeout starts again with every byte that arrives."""

from __future__ import annotations

import socket
from contextlib import ExitStack, suppress
from http.client import HTTPConnection, HTTPResponse
from threading import Lock, Thread, Timer
from time import monotonic
from typing import Any, Self
from urllib.request import HTTPHandler, HTTPSHandler, Request

_TOO_SLOW = "it took longer than JWKS_TIMEOUT"


class Deadline(HTTPSHandler, HTTPHandler):
    """A urllib handler that cuts its connection after `seconds`.

    Send the request and read the answer inside `with`, which raises `TimeoutError` if the time ran out.
    """

    def __init__(self, seconds: float) -> None:
        self._end = monotonic() + seconds
        self._cleanup = ExitStack()
        super().__init__()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._cleanup.close()
        # A connection that was cut can look like any other fault, or like the end of the answer.
        if error is None or isinstance(error, Exception):
            self._remaining()

    def do_open(self, http_class: Any, req: Request, **http_conn_args: Any) -> HTTPResponse:
        def connection(*args: Any, **kwargs: Any) -> HTTPConnection:
            made: HTTPConnection = http_class(*args, **kwargs)
            # http.client has no public hook that comes before both a proxy's tunnel and the TLS handshake.
            vars(made)["_create_connection"] = self._connect
            return made

        return super().do_open(connection, req, **http_conn_args)

    def _remaining(self) -> float:
        """The seconds that are left. Raises `TimeoutError` if there are none."""
        seconds = self._end - monotonic()
        if seconds <= 0:
            raise TimeoutError(_TOO_SLOW)
        return seconds

    def _connect(self, server: tuple[str, int], *ignored: Any) -> socket.socket:
        *others, last = _addresses(server, self._remaining())
        for address in others:
            # An address that never answers must leave time for the next.
            with suppress(OSError):
                return self._connect_to(address, self._remaining() / 2)
        return self._connect_to(last, self._remaining())

    def _connect_to(self, address: tuple[Any, ...], seconds: float) -> socket.socket:
        family, kind, protocol, _name, target = address
        connection = self._cleanup.enter_context(socket.socket(family, kind, protocol))
        connection.settimeout(seconds)
        connection.connect(target)
        connection.settimeout(self._remaining())
        # A duplicate, since TLS takes the descriptor away from the original.
        timer = Timer(self._remaining(), _cut, [self._cleanup.enter_context(connection.dup())])
        timer.start()
        self._cleanup.callback(timer.join)
        self._cleanup.callback(timer.cancel)
        return connection


def _cut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class _NameLookup(Thread):
    """Resolves a name in a thread, since the system's resolver cannot be interrupted."""

    def __init__(self, server: tuple[str, int]) -> None:
        super().__init__(name="accesscontrol name lookup", daemon=True)
        self.server = server
        self.addresses: list[Any] = []
        self.error: Exception | None = None

    def run(self) -> None:
        try:
            self.addresses = socket.getaddrinfo(*self.server, type=socket.SOCK_STREAM)
        except (OSError, ValueError, OverflowError) as error:
            self.error = error


_lookups: dict[tuple[str, int], _NameLookup] = {}
_lookups_lock = Lock()


def _addresses(server: tuple[str, int], seconds: float) -> list[Any]:
    """Resolve the server's name within `seconds`, or raise `OSError`.

    A lookup that is still running is shared, so a resolver that hangs takes up only one thread for each server.
    """
    with _lookups_lock:
        lookup = _lookups.get(server)
        if lookup is None or not lookup.is_alive():
            lookup = _lookups[server] = _NameLookup(server)
            lookup.start()
    lookup.join(seconds)
    if not lookup.addresses:
        raise OSError(f"the name lookup failed: {lookup.error or _TOO_SLOW}")
    return lookup.addresses
