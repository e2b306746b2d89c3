"""A fault excuses only what the docs say that it does."""

import unittest

from ..audit import affinity, growth
from ..audit.affinity import Routing
from ..history import Fault, Pool, Request, Session
from ..traffic.ledger import Delivery
from .cases import A_DEAD, ASSIGN, B_DEAD, COOKIE, LEARN, OUTAGE, STRICT, timeline


def last(pool: Pool, visits: str, *faults: tuple[Fault, str], on_outage: str = "serve") -> Routing:
    """Each visit is SECOND:REPLICA:BACKEND, and succeeds."""
    requests, deliveries = [], {}
    for number, visit in enumerate(visits.split()):
        second, replica, backend = visit.split(":")
        request = Request(number, "GET", "/", replica, Session("id", pool))
        request.began, request.ended = float(second), float(second) + 0.01
        requests.append(request)
        deliveries[number] = [Delivery(backend, request.began)]
    return list(affinity.audit(requests, deliveries, timeline(*faults), on_outage))[-1][2]


class Affinity(unittest.TestCase):
    def assert_misrouted(self, pool: Pool, visits: str, *faults: tuple[Fault, str]) -> None:
        self.assertIs(last(pool, visits, *faults), Routing.MISROUTED)

    def test_a_session_moves_only_while_its_own_backend_is_out(self) -> None:
        for pool in (LEARN, ASSIGN, COOKIE):
            self.assertIs(last(pool, "1:x:a 15:x:c", A_DEAD), Routing.MOVED)
            self.assert_misrouted(pool, "1:x:a 15:x:c", B_DEAD)
            self.assert_misrouted(pool, "1:x:a 25:x:c", A_DEAD)

    def test_a_session_may_leave_its_backend_while_that_can_be_ejected(self) -> None:
        for fault in (Fault.BACKEND_ERRORS, Fault.BACKEND_HANG):
            self.assertIs(last(LEARN, "1:x:a 15:x:c", (fault, "a")), Routing.MOVED)
            self.assert_misrouted(LEARN, "1:x:a 15:x:c", (fault, "b"))
            self.assert_misrouted(STRICT, "1:x:a 15:x:c", (fault, "a"))

    def test_a_replica_that_thaws_may_find_that_its_own_connect_has_timed_out(self) -> None:
        self.assertIs(last(COOKIE, "1:x:a 15:x:c", (Fault.REPLICA_FREEZE, "x")), Routing.MOVED)
        self.assert_misrouted(COOKIE, "1:x:a 15:x:c", (Fault.REPLICA_FREEZE, "y"))

    def test_a_strict_session_never_moves(self) -> None:
        self.assert_misrouted(STRICT, "1:x:a 15:x:c", A_DEAD)
        self.assert_misrouted(STRICT, "1:x:a 15:y:c", OUTAGE)

    def test_a_session_moves_once_and_not_back(self) -> None:
        self.assert_misrouted(LEARN, "1:x:a 12:x:c 15:y:d", A_DEAD)
        self.assert_misrouted(LEARN, "1:x:a 15:x:c 25:y:a", A_DEAD)
        self.assertIs(last(LEARN, "1:x:a 15:x:c 15.1:y:a", A_DEAD), Routing.LATE_NOTICE)

    def test_an_outage_excuses_only_a_replica_that_has_not_used_the_pin(self) -> None:
        for pool in (LEARN, ASSIGN):
            self.assertIs(last(pool, "1:x:a 15:y:c", OUTAGE), Routing.UNREAD)
            self.assert_misrouted(pool, "1:x:a 15:x:c", OUTAGE)
            self.assert_misrouted(pool, "1:x:a 15:y:c 25:y:c", OUTAGE)
        self.assert_misrouted(COOKIE, "1:x:a 15:y:c", OUTAGE)

    def test_an_outage_excuses_nothing_under_refuse(self) -> None:
        for visits in ("1:x:a 15:y:c", "12:x:a 15:y:c"):
            self.assertIs(last(LEARN, visits, OUTAGE, on_outage="refuse"), Routing.MISROUTED)

    def test_a_queued_pin_holds_on_its_replica_and_everywhere_afterwards(self) -> None:
        self.assertIs(last(STRICT, "12:x:a 15:y:c", OUTAGE), Routing.UNWRITTEN)
        self.assert_misrouted(STRICT, "12:x:a 15:x:c", OUTAGE)
        self.assert_misrouted(STRICT, "12:x:a 25:y:c", OUTAGE)

    def test_only_a_queued_pin_dies_and_only_with_its_own_replica(self) -> None:
        x_dead = (Fault.REPLICA_KILL, "x")
        self.assertIs(last(STRICT, "12:x:a 25:y:c", OUTAGE, x_dead), Routing.LOST)
        self.assert_misrouted(STRICT, "12:y:a 25:y:c", OUTAGE, x_dead)
        self.assert_misrouted(STRICT, "1:x:a 15:x:a 25:y:c", OUTAGE, x_dead)

    def test_no_other_fault_excuses_anything(self) -> None:
        for fault in (Fault.RELOAD, Fault.UPGRADE, Fault.REPLICA_KILL, Fault.STANDBY_KILL):
            self.assert_misrouted(LEARN, "12:x:a 15:y:c", (fault, "x"), (fault, "y"))


class Growth(unittest.TestCase):
    def test_memory_may_rise_early_and_must_then_level_off(self) -> None:
        def leaks(*mebibytes: int) -> bool:
            return growth.leaks_memory([growth.Sample(each << 20, 9, 9) for each in mebibytes])

        self.assertFalse(leaks(20, 70, 75, 80, 80))
        self.assertTrue(leaks(20, 35, 50, 65, 80))
        self.assertTrue(leaks(20, 150, 150, 150, 150))

    def test_pipes_may_be_kept_only_up_to_their_bound(self) -> None:
        start = growth.Sample(0, 40, 40)
        self.assertFalse(growth.leaks_descriptors([start, growth.Sample(0, 296, 40)]))
        self.assertTrue(growth.leaks_descriptors([start, growth.Sample(0, 298, 40)]))
