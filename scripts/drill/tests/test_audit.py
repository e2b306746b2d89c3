"""A fault excuses only what the docs say that it does."""

import unittest

from ..audit import affinity, failures, growth, repeats
from ..audit.affinity import Routing
from ..history import Fault, Pool, Request, Session, Timeline, Window
from ..traffic import client
from ..traffic.ledger import Delivery

LEARN, STRICT = Pool("pool", "learn"), Pool("pool", "learn", strict=True)
ASSIGN, COOKIE = Pool("pool", "assign"), Pool("pool", "cookie")
# Every fault holds from second 10 to second 20.
A_DEAD, B_DEAD = (Fault.BACKEND_KILL, "a"), (Fault.BACKEND_KILL, "b")
OUTAGE = (Fault.PRIMARY_KILL, "redis")


def timeline(*faults: tuple[Fault, str]) -> Timeline:
    return Timeline([Window(fault, victim, 10, 20) for fault, victim in faults])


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


class Repeats(unittest.TestCase):
    def is_legal(self, method: str, answered: bool, *faults: tuple[Fault, str]) -> bool:
        request = Request(0, method, "/", "x", began=9, ended=11)
        deliveries = [Delivery("a", 9.9, answered), Delivery("b", 10.1, True)]
        return repeats.is_legal(request, deliveries, timeline(*faults))

    def test_a_post_is_never_repeated(self) -> None:
        self.assertFalse(self.is_legal("POST", False, A_DEAD))

    def test_a_put_is_repeated_only_if_it_got_no_answer(self) -> None:
        self.assertTrue(self.is_legal("PUT", False))
        self.assertTrue(self.is_legal("PUT", True, A_DEAD))
        self.assertFalse(self.is_legal("PUT", True, (Fault.BACKEND_FREEZE, "a")))


class Failures(unittest.TestCase):
    def test_a_dropped_connection_needs_the_end_of_its_own_replica(self) -> None:
        request = Request(0, "GET", "/", "x", began=15, ended=16, failure=client.CLOSED)
        self.assertTrue(failures.is_explained(request, timeline((Fault.REPLICA_KILL, "x"))))
        for fault in ((Fault.REPLICA_KILL, "y"), (Fault.UPGRADE, "x"), (Fault.RELOAD, "x"), A_DEAD):
            self.assertFalse(failures.is_explained(request, timeline(fault)))

    def test_one_dead_backend_never_leaves_none_alive(self) -> None:
        request = Request(0, "GET", "/", "x", began=15, ended=16, failure="503 no backend is alive")
        self.assertFalse(failures.is_explained(request, timeline(A_DEAD)))

    def test_a_lost_session_needs_the_loss_of_its_own_backend(self) -> None:
        request = Request(0, "GET", "/", "x", Session("id", STRICT), began=15, ended=16)
        request.failure = "503 the session's backend is gone"
        self.assertTrue(failures.is_explained(request, timeline(A_DEAD), ["a"]))
        self.assertFalse(failures.is_explained(request, timeline(B_DEAD), ["a"]))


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
