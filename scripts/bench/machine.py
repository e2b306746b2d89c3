"""The machine under the benchmark: its cores, its programs and its loopback ports."""

import os
import platform
import re
import resource
import shutil
import socket
import subprocess
from pathlib import Path

from .errors import BenchError

LOOPBACK = "127.0.0.1"
CONTENDER_CORE = 0
LOAD_CORE = 1

_ports_given: set[int] = set()


def leave_contender_core() -> None:
    """Moves this process to the load core, once both cores are known to be usable."""
    if platform.system() != "Linux":
        raise BenchError("the benchmark needs Linux")
    if not {CONTENDER_CORE, LOAD_CORE} <= os.sched_getaffinity(0):
        raise BenchError(f"the benchmark needs cores {CONTENDER_CORE} and {LOAD_CORE}")
    os.sched_setaffinity(0, {LOAD_CORE})


def allow_many_files() -> None:
    """For this process and all that it starts."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def locate(program: str) -> str:
    # Debian keeps nginx and HAProxy in a directory that only root has on its PATH.
    found = shutil.which(program) or shutil.which(program, path="/usr/sbin")
    if found is None:
        raise BenchError(f"cannot find {program}; `make bench` builds or installs it")
    return found


def pinned(core: int, program: str, *arguments: str) -> list[str]:
    return [locate("taskset"), "--cpu-list", str(core), locate(program), *arguments]


def run(program: str, *arguments: str, seconds: int = 60, stdin: str = "") -> str:
    """Its output. It runs on the same core as this process."""
    command = [locate(program), *arguments]
    try:
        result = subprocess.run(
            command, input=stdin, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired as error:
        raise BenchError(f"{program} did not finish") from error
    if result.returncode != 0:
        raise BenchError(f"{program} failed: {(result.stderr or result.stdout).strip()}")
    return result.stdout


def free_port() -> int:
    """Never the same port twice, since the first taker may not have bound it yet."""
    while True:
        with socket.socket() as listener:
            listener.bind((LOOPBACK, 0))
            port: int = listener.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port


def resident(pid: int) -> int | None:
    """In bytes, or None once the process has exited."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return None
    found = re.search(r"^VmRSS:\s*(\d+) kB", status, re.MULTILINE)
    return int(found[1]) * 1024 if found else None


def version_of(program: str, flag: str) -> str:
    result = subprocess.run([locate(program), flag], capture_output=True, text=True, timeout=10)
    version = re.search(r"\d+(\.\d+)+", result.stdout + result.stderr)
    return version[0] if version else "(unknown version)"


def nginx_stream_loader() -> str | None:
    """The line of config that gives nginx its stream module, or None if it has no such module."""
    result = subprocess.run([locate("nginx"), "-V"], capture_output=True, text=True, timeout=10)
    if "--with-stream" in result.stderr.split():
        return ""
    if directory := re.search(r"--modules-path=(\S+)", result.stderr):
        module = Path(directory[1], "ngx_stream_module.so")
        if module.exists():
            return f"load_module {module};"
    return None


def describe() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Linux {platform.release()}"
