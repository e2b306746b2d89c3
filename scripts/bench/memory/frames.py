"""All that an HTTP/2 client says, if it asks for many responses and reads none."""

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HEADERS, _SETTINGS, _WINDOW_UPDATE = 1, 4, 8
_ACK, _END_STREAM, _END_HEADERS = 1, 1, 4
_INITIAL_WINDOW_SIZE = 4
_WIDE_WINDOW = 1 << 30


def requests(count: int, path: str, coding: str, grants_window: bool) -> bytes:
    window = _WIDE_WINDOW if grants_window else 0
    fields = {
        ":method": "GET",
        ":scheme": "http",
        ":authority": "localhost",
        ":path": path,
        "accept-encoding": coding,
    }
    block = b"".join(b"\0" + _literal(name) + _literal(value) for name, value in fields.items())
    frames = [
        _frame(
            _SETTINGS, 0, 0, _INITIAL_WINDOW_SIZE.to_bytes(2, "big") + window.to_bytes(4, "big")
        ),
        _frame(_SETTINGS, _ACK, 0, b""),
        _frame(_WINDOW_UPDATE, 0, 0, _WIDE_WINDOW.to_bytes(4, "big")),
        *(_frame(_HEADERS, _END_STREAM | _END_HEADERS, 2 * n + 1, block) for n in range(count)),
    ]
    return _PREFACE + b"".join(frames)


def _literal(text: str) -> bytes:
    return bytes([len(text)]) + text.encode()


def _frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    head = len(payload).to_bytes(3, "big") + bytes([kind, flags]) + stream.to_bytes(4, "big")
    return head + payload
