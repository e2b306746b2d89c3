"""What a client asks a backend for. It travels in the request's target."""

from dataclasses import dataclass, fields
from urllib.parse import parse_qsl, urlencode

from .bodies import EVERYONE

# Cached pages that are the same for all. The second also sets its fetcher's cookie.
PUBLIC_PAGES = ("/cached/public", "/cached/greeting")
# Cached pages whose one URL has a different body for each user.
PERSONAL_PAGES = ("/cached/private", "/cached/authorized", "/cached/varied", "/cached/welcome")


@dataclass(frozen=True)
class Order:
    path: str
    download: int = 100
    upload: int = 0
    chunked: int = 0
    pause_ms: int = 0
    # Tells apart pages of the same size.
    page: int = 0

    @property
    def target(self) -> str:
        numbers = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        return f"{self.path}?{urlencode(numbers)}"

    @classmethod
    def parse(cls, target: str) -> "Order":
        path, _, query = target.partition("?")
        return cls(path, **{name: int(value) for name, value in parse_qsl(query)})

    def reply_label(self, user: str, request: str) -> tuple[str, str]:
        """The owner and the subject of the only right body."""
        if self.path in PUBLIC_PAGES:
            return EVERYONE, self.target
        return user, self.target if self.path in PERSONAL_PAGES else f"reply to {request}"
