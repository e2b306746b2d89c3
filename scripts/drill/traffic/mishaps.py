"""The ways in which a backend can be told to misbehave while it passes its probes."""

from enum import Enum


class Mishap(Enum):
    """A client asks for one in `X-Mishap`, for that request."""

    # Only the first backend to get the request does these, so that a retry can succeed.
    HANG_UP = "hang-up"
    ERROR = "error"
    DELAY = "delay"
    # Every backend does these.
    CUT_SHORT = "cut-short"
    ERROR_EVERYWHERE = "error-everywhere"


class Sickness(Enum):
    """It holds for all requests, while the backend's directory has a file of this name."""

    ERRORS = "errors"
    HANGS = "hangs"
