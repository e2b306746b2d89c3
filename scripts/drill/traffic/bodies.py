"""Bodies that say whom and what they are for, and whose every byte follows from that."""

import hashlib
import re

EVERYONE = "everyone"
CORRUPT, CROSS_USER = "corrupt", "cross-user"


def make(owner: str, subject: str, size: int) -> bytes:
    label = f"owner={owner} {subject}\n".encode()
    return label + hashlib.shake_128(label).digest(size)


def damage(body: bytes, owner: str, subject: str, size: int) -> str | None:
    return None if body == make(owner, subject, size) else mismatch(body, owner)


def mismatch(body: bytes, owner: str) -> str:
    """What a body is that is not the one expected."""
    named = re.match(rb"owner=(user\d+) ", body)
    return CROSS_USER if named and named[1].decode() != owner else CORRUPT


def error(status: int | None) -> str:
    return f"{status} from a backend"


def flipped(body: bytes) -> bytes:
    return body[:-1] + bytes([body[-1] ^ 1])
