"""How much of the response cache a run tried. No wrong body means little if a tier gave none."""

from collections import Counter
from collections.abc import Sequence

from ..fleet.disk import Damage, Disk
from ..history import TIERS, Purge, Request


class Coverage:
    def __init__(
        self, requests: Sequence[Request], purges: Sequence[Purge], disks: Sequence[Disk]
    ) -> None:
        self.hits = Counter(request.tier for request in requests if request.tier)
        self.shared_purges = Counter(purge.kind for purge in purges if purge.shared)
        self.damaged: Counter[Damage] = sum((disk.damaged for disk in disks), Counter())
        self.damaged_bans = sum(disk.damaged_bans for disk in disks)
        self.kills_in_mid_write = sum(disk.kills_in_mid_write for disk in disks)

    def lacking(self) -> list[str]:
        counts = {
            **{f"hit from the {tier} tier": self.hits[tier] for tier in TIERS},
            "shared purge": self.shared_purges.total(),
            "damaged file": self.damaged.total(),
            "kill in mid-write": self.kills_in_mid_write,
        }
        return [what for what, count in counts.items() if not count]
