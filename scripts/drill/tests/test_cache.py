"""Wrong documents are told from right ones, files are really damaged, and an idle tier shows."""

import asyncio
import unittest
from dataclasses import replace
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from ..audit.coverage import Coverage
from ..fleet.disk import Damage, Disk, damaged
from ..history import TIERS, Purge
from ..traffic import bodies, documents
from .cases import request

DOCUMENT = documents.CATALOGUE[1]


class Documents(unittest.TestCase):
    def test_any_byte_edition_or_offset_that_is_wrong_is_corrupt(self) -> None:
        for wanted in ("", "bytes=100-199", "bytes=100-", "bytes=-100"):
            reply, newer = (documents.reply(DOCUMENT, n, {"range": wanted}) for n in (1, 2))
            self.assertIsNone(documents.damage(DOCUMENT, wanted, reply.head, reply.body))
            mixed = reply.body[:50] + newer.body[50:]
            for body in (bodies.flipped(reply.body), reply.body[:-1], newer.body, mixed):
                found = documents.damage(DOCUMENT, wanted, reply.head, body)
                self.assertEqual(found, bodies.CORRUPT)
        other = documents.reply(DOCUMENT, 1, {"range": "bytes=101-200"})
        found = documents.damage(DOCUMENT, "bytes=100-199", other.head, other.body)
        self.assertEqual(found, bodies.CORRUPT)

    def test_a_range_is_what_http_says(self) -> None:
        self.assertEqual(documents.part(b"abcde", "bytes=1-2"), ("bytes 1-2/5", b"bc"))
        self.assertEqual(documents.part(b"abcde", "bytes=3-9"), ("bytes 3-4/5", b"de"))
        self.assertEqual(documents.part(b"abcde", "bytes=-1"), ("bytes 4-4/5", b"e"))

    def test_a_users_page_in_its_place_is_cross_user(self) -> None:
        head, page = documents.reply(DOCUMENT, 1, {}).head, bodies.make("user1", "/", 10)
        self.assertEqual(documents.damage(DOCUMENT, "", head, page), bodies.CROSS_USER)


class Files(unittest.TestCase):
    def setUp(self) -> None:
        directory = TemporaryDirectory()
        self.addCleanup(directory.cleanup)
        self.disk = Disk(Path(directory.name, "cache"))
        self.entries = {
            self.disk.directory / f"v1/ab/{n}": Random(n).randbytes(9000) for n in range(9)
        }
        for entry, contents in self.entries.items():
            entry.parent.mkdir(parents=True, exist_ok=True)
            entry.write_bytes(contents)

    def changed(self) -> int:
        return sum(entry.read_bytes() != contents for entry, contents in self.entries.items())

    def test_each_kind_of_damage_changes_the_contents(self) -> None:
        for damage in Damage:
            self.assertNotEqual(damaged(b"contents", damage, b"other", Random(1)), b"contents")

    def test_a_running_replica_keeps_whole_the_files_that_it_has_open(self) -> None:
        opened = {entry.open("rb"): contents for entry, contents in self.entries.items()}
        asyncio.run(self.disk.decay(Random(1)))
        self.assertEqual((self.changed(), self.disk.damaged.total()), (3, 3))
        for file, contents in opened.items():
            with file:
                self.assertEqual(file.read(), contents)

    def test_a_kill_is_in_mid_write_only_if_it_leaves_part_of_a_body(self) -> None:
        self.disk.cut_power(Random(1))
        self.assertEqual((self.changed(), self.disk.kills_in_mid_write), (3, 0))
        (self.disk.directory / "v1/tmp").mkdir()
        (self.disk.directory / "v1/tmp/body").write_bytes(bytes(300_000))
        self.disk.cut_power(Random(1))
        self.assertEqual(self.disk.kills_in_mid_write, 1)


class Evidence(unittest.TestCase):
    def test_a_run_must_have_hits_from_every_tier_a_purge_damage_and_a_kill(self) -> None:
        hits, disk = [replace(request(), tier=tier) for tier in TIERS], Disk(Path())
        unshared = Purge("url", "x", {}, 0)
        self.assertEqual(len(Coverage([request()], [unshared], [disk]).lacking()), 6)
        purges = [replace(unshared, shared=True)]
        disk.damaged[Damage.FLIPPED] = disk.kills_in_mid_write = 1
        self.assertEqual(Coverage(hits, purges, [disk]).lacking(), [])
        self.assertEqual(Coverage(hits[:2], purges, [disk]).lacking(), ["hit from the shared tier"])
