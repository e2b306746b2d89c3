"""A fault excuses a failure only if the request met that fault, and could not be retried."""

import unittest
from collections.abc import Sequence
from dataclasses import replace

from ..audit import failures
from ..audit.failures import BACKEND_CLOSED, RESPONSE_TIMEOUT, Verdict
from ..history import Fault, Request
from ..traffic import bodies, client
from ..traffic.ledger import Delivery
from .cases import A_DEAD, A_ERRS, A_FROZEN, A_HANGS, B_DEAD, LEARN, STRICT, request, timeline

EXCUSED, UNRETRIED, UNEXPLAINED = Verdict.EXCUSED, Verdict.UNRETRIED, Verdict.UNEXPLAINED
GET, POST, LONG_PUT = request(), request("POST"), replace(request("PUT"), upload=150_000)
SILENT, ANSWERED, ERRED = Delivery("a", 12), Delivery("a", 12, 200, 12), Delivery("a", 12, 503, 12)
RELAYED = bodies.error(503)
# A failure, the fault that causes it, and what the backend has recorded by then.
BY_BACKEND = [
    (RELAYED, A_ERRS, [ERRED]),
    (RESPONSE_TIMEOUT, A_HANGS, [SILENT]),
    (RESPONSE_TIMEOUT, A_FROZEN, []),
    (BACKEND_CLOSED, A_DEAD, [SILENT]),
    (BACKEND_CLOSED, A_DEAD, []),
]


def judge(
    sent: Request, failure: str, *faults: tuple[Fault, str], seen: Sequence[Delivery] = ()
) -> Verdict:
    """It ends at the backend a."""
    failed = replace(sent, failure=failure, backend="a")
    return failures.judge(failed, seen, timeline(*faults))


class SharedFetches(unittest.TestCase):
    def test_a_reader_is_excused_only_by_a_fetch_of_its_page_that_broke_just_then(self) -> None:
        reader = replace(GET, target="/cached/public", failure=client.CUT_SHORT, backend="a")
        fetcher, broken = replace(reader, id=1), replace(ANSWERED, dropped=True)

        def is_excused(other: Request, fetch: Delivery) -> bool:
            return failures.shared_a_broken_fetch(reader, [other], {1: [fetch]}, timeline())

        self.assertTrue(is_excused(fetcher, broken))
        for fetch in (ANSWERED, replace(broken, answered_at=5), replace(broken, backend="b")):
            self.assertFalse(is_excused(fetcher, fetch))
        for other in (replace(fetcher, replica="y"), replace(fetcher, target="/cached/greeting")):
            self.assertFalse(is_excused(other, broken))


class BackendFaults(unittest.TestCase):
    def test_only_what_cannot_be_sent_again_is_excused(self) -> None:
        for failure, fault, seen in BY_BACKEND:
            for sent in (POST, LONG_PUT, request(pool=STRICT)):
                self.assertIs(judge(sent, failure, fault, seen=seen), EXCUSED)
            for sent in (GET, request("PUT"), replace(request(pool=STRICT), names_session=False)):
                self.assertIs(judge(sent, failure, fault, seen=seen), UNRETRIED)

    def test_a_session_waits_for_its_backend_but_leaves_one_that_has_closed(self) -> None:
        for failure, fault, seen in BY_BACKEND:
            verdict = UNRETRIED if failure == BACKEND_CLOSED else EXCUSED
            self.assertIs(judge(request(pool=LEARN), failure, fault, seen=seen), verdict)

    def test_the_fault_of_another_backend_excuses_nothing(self) -> None:
        for failure, (fault, _), seen in [*BY_BACKEND, (client.CUT_SHORT, A_DEAD, [ANSWERED])]:
            self.assertIs(judge(POST, failure, (fault, "a"), seen=seen), EXCUSED)
            self.assertIs(judge(POST, failure, (fault, "b"), seen=seen), UNEXPLAINED)

    def test_a_fault_excuses_nothing_once_it_is_lifted(self) -> None:
        later = replace(POST, began=19, ended=23)
        for failure, fault, seen in BY_BACKEND:
            self.assertIs(judge(later, failure, fault, seen=seen), UNEXPLAINED)

    def test_a_fault_excuses_only_its_own_kind_of_failure(self) -> None:
        self.assertIs(judge(POST, BACKEND_CLOSED, A_HANGS, A_ERRS, A_FROZEN), UNEXPLAINED)
        self.assertIs(judge(POST, RESPONSE_TIMEOUT, A_DEAD, A_ERRS), UNEXPLAINED)
        self.assertIs(judge(POST, RELAYED, A_ERRS, seen=[ANSWERED]), UNEXPLAINED)

    def test_a_connection_that_failed_is_retried_for_any_method(self) -> None:
        cases = (failures.CONNECT_FAILED, A_DEAD), (failures.CONNECT_TIMEOUT, A_FROZEN)
        for failure, fault in cases:
            self.assertIs(judge(POST, failure, fault), UNRETRIED)
            self.assertIs(judge(request(pool=STRICT), failure, fault), EXCUSED)

    def test_a_status_is_excused_if_it_is_not_listed_or_the_retries_are_spent(self) -> None:
        unlisted = [replace(ERRED, status=500)]
        self.assertIs(judge(GET, bodies.error(500), A_ERRS, seen=unlisted), EXCUSED)
        errors = [replace(ERRED, backend=name) for name in "dca"]
        self.assertIs(judge(GET, RELAYED, A_ERRS, seen=errors), EXCUSED)
        self.assertIs(judge(GET, RELAYED, A_ERRS, seen=errors[1:]), UNRETRIED)
        self.assertIs(judge(GET, RELAYED, A_ERRS, B_DEAD, seen=errors[1:]), EXCUSED)

    def test_an_answer_that_has_begun_is_not_retried(self) -> None:
        self.assertIs(judge(GET, BACKEND_CLOSED, A_DEAD, seen=[ANSWERED]), EXCUSED)
        self.assertIs(judge(GET, RESPONSE_TIMEOUT, A_FROZEN, seen=[ANSWERED]), EXCUSED)
        on_thawing = [Delivery("a", 18, 200, 18)]
        self.assertIs(judge(GET, RESPONSE_TIMEOUT, A_FROZEN, seen=on_thawing), UNRETRIED)

    def test_a_last_attempt_is_not_cut_at_the_timeout_of_a_try(self) -> None:
        self.assertIs(judge(replace(POST, ended=13.1), RESPONSE_TIMEOUT, A_HANGS), UNEXPLAINED)

    def test_one_dead_backend_never_leaves_none_alive(self) -> None:
        failure = "503 Service Unavailable: no backend is alive"
        self.assertIs(judge(GET, failure, A_DEAD), UNEXPLAINED)


class ReplicaFaults(unittest.TestCase):
    def test_a_dropped_connection_needs_the_end_of_its_own_replica(self) -> None:
        self.assertIs(judge(GET, client.CLOSED, (Fault.REPLICA_KILL, "x")), EXCUSED)
        for fault in ((Fault.REPLICA_KILL, "y"), (Fault.UPGRADE, "x"), (Fault.RELOAD, "x"), A_DEAD):
            self.assertIs(judge(GET, client.CLOSED, fault), UNEXPLAINED)
