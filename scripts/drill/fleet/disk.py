"""A replica's disk tier, and what a failing disk or a power cut does to its files."""

import asyncio
import time
from collections import Counter
from contextlib import suppress
from enum import Enum
from pathlib import Path
from random import Random

_BLOCK = 4096
# A body that is too large for memory reaches its file this much at a time.
_LEAST_UNFINISHED = 256 << 10
# The rest are left whole, so that there are still hits.
_SHARE_DAMAGED = 1 / 3
_MOST_DAMAGED = 40
# Without its record of purges a replica drops every entry, and reads none of the damaged ones.
_CHANCE_FOR_BANS = 0.2


class Damage(Enum):
    FLIPPED = "a flipped bit"
    ZEROED = "a zeroed block"
    TRUNCATED = "cut short"
    EXTENDED = "extended"
    SWAPPED = "another entry's contents"


def damaged(contents: bytes, damage: Damage, other: bytes, random: Random) -> bytes:
    at = random.randrange(len(contents))
    match damage:
        case Damage.FLIPPED:
            flipped = contents[at] ^ (1 << random.randrange(8))
            return contents[:at] + bytes([flipped]) + contents[at + 1 :]
        case Damage.ZEROED:
            start = at - at % _BLOCK
            end = min(start + _BLOCK, len(contents))
            return contents[:start] + bytes(end - start) + contents[end:]
        case Damage.TRUNCATED:
            return contents[:at]
        case Damage.EXTENDED:
            return contents + random.randbytes(1 + at % _BLOCK)
        case Damage.SWAPPED:
            return other


class Disk:
    def __init__(self, directory: Path) -> None:
        self.directory, self._root = directory, directory / "v1"
        self.damaged: Counter[Damage] = Counter()
        self.damaged_bans = self.kills_in_mid_write = 0

    async def until_writing(self, patience: float) -> None:
        """Gives up in silence, since the body's backend may be failing."""
        deadline = time.monotonic() + patience
        while not self._has_unfinished_body() and time.monotonic() < deadline:
            await asyncio.sleep(0.01)

    async def decay(self, random: Random) -> None:
        """Under a running replica, which may be sending a file's pages. So it replaces files."""
        copy = self.directory.with_name("damaged-copy")
        for entry, damage, other in self._victims(random):
            # The replica may remove or replace the entry meanwhile, and that must not be undone.
            with suppress(FileNotFoundError):
                before = entry.stat()
                if contents := entry.read_bytes():
                    copy.write_bytes(damaged(contents, damage, other.read_bytes(), random))
                    if entry.stat().st_ino == before.st_ino:
                        copy.replace(entry)
                        self.damaged[damage] += 1
            await asyncio.sleep(0)

    def cut_power(self, random: Random) -> None:
        """While the replica is dead from a kill. It changes files in place."""
        self.kills_in_mid_write += self._has_unfinished_body()
        for entry, damage, other in self._victims(random):
            with suppress(FileNotFoundError):
                self.damaged[damage] += _overwrite(entry, damage, other.read_bytes(), random)
        if random.random() < _CHANCE_FOR_BANS:
            with suppress(FileNotFoundError):
                damage = random.choice(list(Damage))
                self.damaged_bans += _overwrite(self._root / "bans", damage, b"", random)

    def _victims(self, random: Random) -> list[tuple[Path, Damage, Path]]:
        """Each entry comes with another, whose contents it may get."""
        entries = sorted(self._root.glob("[0-9a-f][0-9a-f]/*"))
        random.shuffle(entries)
        count = min(int(len(entries) * _SHARE_DAMAGED), _MOST_DAMAGED)
        return [(entries[n], random.choice(list(Damage)), entries[-1 - n]) for n in range(count)]

    def _has_unfinished_body(self) -> bool:
        for file in self._root.glob("tmp/*"):
            with suppress(FileNotFoundError):
                if file.stat().st_size >= _LEAST_UNFINISHED:
                    return True
        return False


def _overwrite(file: Path, damage: Damage, other: bytes, random: Random) -> bool:
    if contents := file.read_bytes():
        file.write_bytes(damaged(contents, damage, other, random))
    return bool(contents)
