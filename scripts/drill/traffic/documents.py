"""Public documents that are cached for longer than any run, so only a purge can replace them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..wire.message import Head, Message
from . import bodies
from .order import Order

WHOLE, SLICED = "/documents", "/sliced"
EDITION = "x-edition"
_SHELVES = 4
_LONGEST_TEXT = 20_000
# Its first half is enough for a replica to begin a file, and then the backend pauses.
_LARGE = 700_000
# Route, size, whether its length is unstated, and pause. Memory takes bodies of up to 256 KiB.
_SHELF = (
    (WHOLE, 300, 0, 0),
    (WHOLE, _LONGEST_TEXT, 1, 40),
    (WHOLE, 150_000, 0, 200),
    (WHOLE, _LARGE, None, 400),
    (SLICED, 300_000, 0, 20),
)
CATALOGUE = tuple(
    Order(f"{route}/{shelf}/{page}", size, 0, shelf % 2 if chunked is None else chunked, ms, page)
    for shelf in range(_SHELVES)
    for page, (route, size, chunked, ms) in enumerate(_SHELF)
)
LARGE = tuple(each for each in CATALOGUE if each.download == _LARGE)


def is_document(target: str) -> bool:
    return target.startswith((f"{WHOLE}/", f"{SLICED}/"))


def tag(document: Order) -> str:
    return f"page{document.page}"


class Editions:
    """Which one the backends serve. It is a file's length, so all see a change at once."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory / "editions"
        self._directory.mkdir(exist_ok=True)

    def current(self, document: Order) -> int:
        with suppress(FileNotFoundError):
            return self._file(document).stat().st_size
        return 0

    def publish(self, documents: Iterable[Order]) -> dict[str, int]:
        """Gives each one's new edition, by target."""
        published = {}
        for document in documents:
            with self._file(document).open("ab") as file:
                file.write(b".")
            published[document.target] = self.current(document)
        return published

    def _file(self, document: Order) -> Path:
        return self._directory / document.path.replace("/", "-")


def content(document: Order, edition: int) -> bytes:
    return bodies.make(bodies.EVERYONE, f"{document.target} edition {edition}", document.download)


def part(whole: bytes, wanted: str) -> tuple[str, bytes] | None:
    """The `Content-Range` and the bytes for a `Range`, if it is one range that `whole` has."""
    if not (bounds := re.fullmatch(r"bytes=(\d*)-(\d*)", wanted)):
        return None
    if bounds[1]:
        start, end = int(bounds[1]), min(int(bounds[2] or len(whole)) + 1, len(whole))
    else:
        start, end = max(len(whole) - int(bounds[2] or 0), 0), len(whole)
    return (f"bytes {start}-{end - 1}/{len(whole)}", whole[start:end]) if start < end else None


def reply(document: Order, edition: int, request: Head) -> Message:
    """A backend's."""
    body, etag = content(document, edition), f'"{edition}"'
    head = {
        ":status": "200",
        "cache-control": "public, max-age=86400",
        # Only text is compressed.
        "content-type": "text/plain" if document.download <= _LONGEST_TEXT else "video/mp4",
        "etag": etag,
        "surrogate-key": tag(document),
        EDITION: str(edition),
    }
    if request.get("if-range", etag) == etag and (ranged := part(body, request.get("range", ""))):
        return Message({**head, ":status": "206", "content-range": ranged[0]}, ranged[1])
    return Message(head, body, bool(document.chunked))


def edition_of(head: Head) -> int | None:
    return int(head[EDITION]) if head.get(EDITION, "").isdecimal() else None


def damage(document: Order, wanted: str, head: Head, body: bytes) -> str | None:
    """The body must be that of the edition in the head: all of it, or the range that is wanted."""
    if (edition := edition_of(head)) is not None:
        whole = content(document, edition)
        if head[":status"] == "206":
            if (head.get("content-range"), body) == part(whole, wanted):
                return None
        elif body == whole:
            return None
    return bodies.mismatch(body, bodies.EVERYONE)
