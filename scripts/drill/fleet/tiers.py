"""The response cache's tiers on disk and in Redis, which an older binary does not have."""

import json
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from ..settings import Settings

_DISK = {"dir": "@directory/cache", "size": "64MiB"}


def are_in(binary: str) -> bool:
    """Whether it takes a config with a disk tier. Both tiers came in the same release."""
    with TemporaryDirectory() as directory:
        config = Path(directory, "cirque.yaml")
        disk = {**_DISK, "dir": f"{directory}/cache"}
        config.write_text(
            "listeners: [{address: '127.0.0.1:8080'}]\n"
            "pools: {web: {backends: ['127.0.0.1:8001']}}\n"
            "routes: [{pool: web, cache: {}}]\n"
            f"caches: {json.dumps({'response': {'disk': disk}})}\n"
        )
        check = subprocess.run([binary, "check", "-c", config], capture_output=True)
    return check.returncode == 0


def config_values(settings: Settings, own_redis: str | None) -> dict[str, object]:
    """`own_redis` is the URL of the shared tier, if that is not in the store."""
    if not settings.tiers:
        response: dict[str, object] = {"size": "8MiB", "max_object": "1MiB"}
        return {"response_cache": json.dumps(response), "cache": "{}", "sliced_cache": "{}"}
    # Less memory than the pages and documents need, so that the lower tiers are read.
    response = {"size": "4MiB", "max_object": "256KiB", "disk": _DISK}
    if own_redis:
        response["shared"] = {"url": own_redis}
    return {
        "response_cache": json.dumps(response),
        "cache": "{shared: true}",
        "sliced_cache": "{shared: true, slice: 64KiB}",
    }
