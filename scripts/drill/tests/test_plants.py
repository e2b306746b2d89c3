"""Each planted defect fails a real run, by the count that is meant for it."""

import os
import re
import subprocess
import unittest
from collections.abc import Sequence
from tempfile import TemporaryDirectory

from ..audit import findings
from ..audit.circumstances import Circumstance
from ..plants import Plant
from .running import command, processes_in

_PROMISES = (
    findings.MISROUTED,
    findings.TWICE,
    findings.CORRUPT,
    findings.CROSS_USER,
    findings.STALE,
)


class Plants(unittest.TestCase):
    def output(self, plants: Sequence[Plant], *options: str, seconds: int = 4) -> str:
        """Its evidence and its complaints. One Redis starts sooner than Sentinel does."""
        names = [plant.value for plant in plants]
        drill = command(
            1, "--seconds", str(seconds), "--store", "redis", *options, "--plant", *names
        )
        with TemporaryDirectory() as directory:
            environment = {**os.environ, "TMPDIR": directory}
            run = subprocess.run(drill, capture_output=True, text=True, env=environment)
            self.assertEqual(processes_in(directory), [])
        self.assertEqual(run.returncode, 1, run.stdout + run.stderr)
        self.assertIn("seed 1 failed", run.stderr)
        return run.stderr

    def complaints(self, *plants: Plant, seconds: int = 4) -> str:
        output = self.output(plants, "--no-faults", "--on-outage", "refuse", seconds=seconds)
        return output.partition("seed 1 failed")[2]

    def assert_breaks(self, plants: list[Plant], promises: list[str], maybe: str = "") -> None:
        complaints = self.complaints(*plants)
        broken = [name for name in _PROMISES if re.search(rf"{name}: [1-9]", complaints)]
        self.assertEqual([name for name in broken if name != maybe], promises, complaints)

    def test_a_replica_with_other_pins_misroutes(self) -> None:
        # It misses the others' purges too, which so short a run may or may not show.
        self.assert_breaks([Plant.SPLIT_STORE], [findings.MISROUTED], maybe=findings.STALE)

    def test_an_outage_finds_replicas_that_neither_follow_nor_give_hints(self) -> None:
        output = self.output([Plant.NO_FOLLOWING, Plant.NO_HINTS], "--only", "redis-kill")
        for circumstance in (Circumstance.OLDER_PIN, Circumstance.NEW_PIN):
            self.assertIn(f"{findings.MISROUTED} ({circumstance.value}):", output)
        self.assertIn(findings.STORE_DOWN, output.partition("seed 1 failed")[2])

    def test_a_resent_post_and_a_damaged_upload_are_found(self) -> None:
        plants = [Plant.RESENT_POST, Plant.FLIPPED_UPLOAD]
        self.assert_breaks(plants, [findings.TWICE, findings.CORRUPT])

    def test_a_needless_retry_and_a_page_in_the_wrong_hands_are_found(self) -> None:
        plants = [Plant.RESENT_PUT, Plant.SHARED_PAGE]
        self.assert_breaks(plants, [findings.TWICE, findings.CROSS_USER])

    def test_a_session_that_is_sent_on_after_a_status_is_found(self) -> None:
        self.assertIn(findings.SESSION_RETRIED, self.complaints(Plant.RESENT_SESSION))

    def test_a_replica_that_repeats_a_post_and_a_purge_that_misses_are_found(self) -> None:
        plants = [Plant.UNSAFE_RETRIES, Plant.MISSED_PURGE]
        self.assert_breaks(plants, [findings.TWICE, findings.STALE])

    def test_a_status_that_is_not_retried_and_a_timeout_too_soon_are_found(self) -> None:
        complaints = self.complaints(Plant.NO_STATUS_RETRIES, Plant.EARLY_TIMEOUT)
        self.assertIn(findings.UNRETRIED, complaints)
        self.assertIn(findings.UNEXPLAINED, complaints)
        self.assertIn("Too little succeeded: on a retry after a status", complaints)

    def test_a_damaged_download_a_leak_and_a_wrapped_id_are_found(self) -> None:
        plants = (Plant.FLIPPED_DOWNLOAD, Plant.LEAKED_SOCKETS, Plant.MISSING_SECRET)
        # Less than one session a second is lost, so a short run may lose none.
        complaints = self.complaints(*plants, seconds=12)
        self.assertIn(findings.ALTERED_ID, complaints)
        self.assertIn(findings.LOST, complaints)
        self.assertIn(findings.CORRUPT, complaints)
        self.assertIn("Descriptors grew", complaints)

    def test_a_run_in_which_nothing_succeeds_fails(self) -> None:
        complaints = self.complaints(Plant.SICK_BACKENDS)
        self.assertIn("Too little succeeded: of all requests", complaints)
        self.assertIn(findings.UNEXPLAINED, complaints)
        self.assertIn("Too little succeeded: from clients over HTTP/2", complaints)
        self.assertIn("Too little succeeded: to backends over HTTP/2", complaints)
        self.assertIn(findings.UNRECOVERED, complaints)
