"""Single requests, for readiness, checks and statistics."""

from contextlib import closing
from http.client import HTTPConnection, HTTPException

from . import tls
from .errors import BenchError
from .machine import LOOPBACK

_PATIENCE_SECONDS = 10


class Client:
    """One connection, which is never opened a second time."""

    def __init__(self, port: int, host: str = LOOPBACK, secure: bool = False) -> None:
        self._host = host
        self._connection = HTTPConnection(LOOPBACK, port, timeout=_PATIENCE_SECONDS)
        self._connection.auto_open = False
        try:
            if secure:
                self._connection.sock = tls.connect(port, _PATIENCE_SECONDS)
            else:
                self._connection.connect()
        except OSError as error:
            raise BenchError(f"connecting to port {port}: {error}") from error

    def get(self, path: str, **headers: str) -> str:
        return self.get_bytes(path, **headers).decode(errors="replace")

    def get_bytes(self, path: str, **headers: str) -> bytes:
        """The body of a 200. Anything else is an error."""
        request = f"GET {path} on port {self._connection.port}"
        try:
            self._connection.request("GET", path, headers={"Host": self._host, **headers})
            response = self._connection.getresponse()
            body = response.read()
        except (OSError, HTTPException) as error:
            raise BenchError(f"{request}: {error!r}") from error
        if response.status != 200:
            raise BenchError(f"{request}: status {response.status}")
        return body

    def close(self) -> None:
        self._connection.close()


def get(port: int, path: str, host: str = LOOPBACK, secure: bool = False) -> str:
    with closing(Client(port, host, secure)) as client:
        return client.get(path)
