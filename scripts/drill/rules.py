"""Cirque's limits and deadlines. The replicas' config and the audit both take them from here."""

TRY_SECONDS, RESPONSE_SECONDS = 1, 4
# The first and the retries.
ATTEMPTS = 3
RETRIED_STATUSES = (502, 503)
IDEMPOTENT_METHODS = ("GET", "PUT")
# Cirque keeps no more than this of a body, to send it again.
REPLAYABLE_BYTES = 64 << 10
# Half of the shortest timeout. A process that waits longer for the machine has stalled.
STALL_SECONDS = 0.5
# A replica reads the journal of purges every second, and a read may take `store.timeout`.
PURGE_SECONDS = 2
