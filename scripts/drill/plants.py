"""Defects that can be put into a run on purpose, to show that the drill finds them."""

from enum import Enum


class Plant(Enum):
    # One replica has a store prefix of its own, and so other pins.
    SPLIT_STORE = "split-store"
    # The replicas have `store.follow: false`, and know only the pins that they have used.
    NO_FOLLOWING = "no-following"
    # The replicas give no hints, although the audit expects them.
    NO_HINTS = "no-hints"
    # One replica has no secret, and so takes a wrapped id for a backend's own.
    MISSING_SECRET = "missing-secret"
    # Clients send a POST again when it fails, as a careless proxy would.
    RESENT_POST = "resent-post"
    # Clients send a PUT again although it was answered.
    RESENT_PUT = "resent-put"
    # Clients ask for a 502 to a session's GET, and then send it on to any backend.
    RESENT_SESSION = "resent-session"
    # The replicas have `retry_unsafe`, and so repeat a POST.
    UNSAFE_RETRIES = "unsafe-retries"
    # The replicas retry none of the statuses that backends give.
    NO_STATUS_RETRIES = "no-status-retries"
    # The replicas give up on a response at the timeout of a try.
    EARLY_TIMEOUT = "early-timeout"
    # Backends mark one user's pages as public, so the cache gives them to others.
    SHARED_PAGE = "shared-page"
    # Purges name something other than the documents that were replaced.
    MISSED_PURGE = "missed-purge"
    FLIPPED_DOWNLOAD = "flipped-download"
    FLIPPED_UPLOAD = "flipped-upload"
    # Backends pass their probes, and answer everything else with 5xx.
    SICK_BACKENDS = "sick-backends"
    # Clients leave connections open, which the replicas then hold too.
    LEAKED_SOCKETS = "leaked-sockets"
