"""The one certificate, cipher and group with which every contender is measured."""

import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from . import machine
from .errors import BenchError
from .scenarios import HOST

# The clients decide. Python's cannot choose a cipher, and this is OpenSSL's first choice.
CIPHER = "TLS_AES_256_GCM_SHA384"
GROUP = "prime256v1"
# For `env`, ahead of a client that has no flags for the two.
OFFER = f"OPENSSL_CONF={Path(__file__).parent / 'load' / 'openssl.cnf'}"

# Verifying our own certificate would only slow the client.
_CLIENT = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
_CLIENT.check_hostname = False
_CLIENT.verify_mode = ssl.CERT_NONE
_CLIENT.set_ecdh_curve(GROUP)


@contextmanager
def certificate() -> Iterator[Path]:
    """A self-signed P-256 certificate and its key, in one file."""
    with TemporaryDirectory(prefix="cirque-bench-") as directory:
        path = Path(directory, "site.pem")
        request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={HOST}"
        path.write_text(machine.run("openssl", *request.split(), "-keyout", "-"))
        yield path


def connect(
    port: int, timeout: float, session: ssl.SSLSession | None = None, name: str = HOST
) -> ssl.SSLSocket:
    """Fails unless the handshake has the agreed cipher, and is resumed just if given a session."""
    plain = socket.create_connection((machine.LOOPBACK, port), timeout)
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection = _CLIENT.wrap_socket(plain, server_hostname=name, session=session)
    cipher, resumed = connection.cipher(), connection.session_reused
    if resumed != (session is not None) or cipher is None or cipher[0] != CIPHER:
        connection.close()
        kind = "full" if session is None else "resumed"
        raise BenchError(f"expected a {kind} handshake with {CIPHER}: {cipher=}, {resumed=}")
    return connection


def check_terms(port: int, resumes: bool) -> None:
    """wrk and Python do not tell all that they negotiated, so this asks another client."""
    with TemporaryDirectory(prefix="cirque-bench-") as directory:
        session = f"{directory}/session"
        _check_handshake(port, "New", "-sess_out", session)
        if resumes:
            _check_handshake(port, "Reused", "-sess_in", session)


def _check_handshake(port: int, kind: str, *options: str) -> None:
    client = f"openssl s_client -connect {machine.LOOPBACK}:{port} -servername {HOST} -ign_eof"
    request = f"GET / HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\n\r\n"
    output = machine.run("env", OFFER, *client.split(), "-msg", *options, stdin=request)
    terms = (f"{kind}, TLSv1.3, Cipher is {CIPHER}", f"Temp Key: ECDH, {GROUP},", "key is 256 bit")
    for term in terms:
        if term not in output:
            raise BenchError(f"`openssl s_client` does not report {term!r}")
    if (tickets := output.count(", NewSessionTicket")) != 1:
        raise BenchError(f"a handshake brought {tickets} tickets, and not one")
