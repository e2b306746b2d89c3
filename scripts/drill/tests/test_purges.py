"""An old edition is excused only until a shared purge has had time to arrive."""

import unittest
from dataclasses import replace

from ..audit import failures
from ..audit.failures import Verdict
from ..audit.purges import Staleness
from ..history import Fault, Purge, Timeline
from ..traffic import client
from .cases import B_DEAD, OUTAGE, request, timeline

TARGET = "/sliced/0/4"
# Answered by the replica y, a second before the faults begin.
PURGE = Purge("url", "y", {TARGET: 2}, began=8.9, ended=9, shared=True)
OLD = replace(request(), target=TARGET, edition=1)


def is_stale(
    began: float, *faults: tuple[Fault, str], purge: Purge = PURGE, edition: int = 1
) -> bool:
    """The replica x serves the edition."""
    served = replace(OLD, began=began, ended=began + 5, edition=edition)
    return bool(Staleness([served], [purge], timeline(*faults)).breaches)


class OldEditions(unittest.TestCase):
    def test_another_replica_has_two_seconds(self) -> None:
        self.assertEqual([is_stale(at) for at in (8, 10.9, 11)], [False, False, True])

    def test_the_replica_that_answered_has_none(self) -> None:
        own = replace(PURGE, replica="x")
        self.assertFalse(is_stale(8.95, purge=own))
        self.assertTrue(is_stale(9, purge=own))
        self.assertTrue(is_stale(12, OUTAGE, purge=own))

    def test_unless_it_was_two_processes(self) -> None:
        own = replace(PURGE, replica="x", began=12, ended=12)
        self.assertFalse(is_stale(13, (Fault.UPGRADE, "x"), purge=own))
        self.assertTrue(is_stale(14, (Fault.UPGRADE, "x"), purge=own))

    def test_only_what_a_shared_purge_replaced_is_old(self) -> None:
        self.assertFalse(is_stale(30, edition=2))
        self.assertFalse(is_stale(30, purge=replace(PURGE, shared=False)))
        self.assertFalse(is_stale(30, purge=replace(PURGE, editions={"/other": 2})))

    def test_the_time_begins_again_after_an_outage_a_freeze_or_a_stall(self) -> None:
        for fault in (OUTAGE, (Fault.REPLICA_FREEZE, "x"), (Fault.STALL, "a replica")):
            self.assertFalse(is_stale(21.9, fault))
            self.assertTrue(is_stale(22, fault))
            self.assertTrue(is_stale(12, fault, purge=replace(PURGE, began=7, ended=8)))

    def test_no_other_fault_gives_it_longer(self) -> None:
        own = (Fault.REPLICA_KILL, Fault.REPLICA_STOP, Fault.UPGRADE, Fault.FILE_DAMAGE)
        for fault in (*((each, "x") for each in own), (Fault.REPLICA_FREEZE, "z"), B_DEAD):
            self.assertTrue(is_stale(12, fault))


class Slices(unittest.TestCase):
    def test_a_reply_may_break_off_for_a_new_edition_or_any_backend_but_not_damage(self) -> None:
        cut = replace(OLD, failure=client.CUT_SHORT, backend="a")
        self.assertIs(failures.judge(cut, [], Timeline(), [PURGE]), Verdict.EXCUSED)
        self.assertIs(failures.judge(cut, [], timeline(B_DEAD)), Verdict.EXCUSED)
        latest, damage = replace(cut, edition=2), timeline((Fault.FILE_DAMAGE, "x"))
        self.assertIs(failures.judge(latest, [], damage, [PURGE]), Verdict.UNEXPLAINED)
        whole = replace(cut, target="/documents/0/3")
        self.assertIs(failures.judge(whole, [], timeline(B_DEAD), [PURGE]), Verdict.UNEXPLAINED)
