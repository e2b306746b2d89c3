"""The load yields to a busy machine, and only a starved replica counts as a stall."""

import unittest

from ..history import Fault, Timeline
from ..pace import Pace


class Pacing(unittest.TestCase):
    def setUp(self) -> None:
        self.timeline = Timeline()
        self.pace = Pace(150, self.timeline)

    def wait(self, share: float, seconds: int) -> None:
        for second in range(seconds):
            self.pace.adjust(share, second, second + 1)

    def test_the_rate_falls_to_a_floor_and_comes_back(self) -> None:
        self.wait(0.7, 20)
        self.assertEqual(self.pace.rate, 30)
        self.wait(0.3, 20)
        self.assertEqual(self.pace.rate, 150)

    def test_a_machine_that_is_only_busy_excuses_nothing(self) -> None:
        self.wait(0.85, 5)
        self.assertEqual(self.timeline.windows, [])
        self.wait(0.95, 1)
        self.assertEqual([each.fault for each in self.timeline.windows], [Fault.STALL])
