"""The schedule follows from the seed, and leaves out no fault."""

import unittest

from ..history import Fault
from ..schedule import plan


class Schedule(unittest.TestCase):
    def test_the_seed_decides_it(self) -> None:
        self.assertEqual(plan(7, 300), plan(7, 300))
        self.assertNotEqual(plan(7, 300), plan(8, 300))

    def test_a_short_run_has_every_fault(self) -> None:
        steps = [step for track in plan(7, 20) for step in track]
        self.assertEqual({step.fault for step in steps}, set(Fault) - {Fault.STALL})
        self.assertLess(max(step.at for step in steps), 20)
