"""Starts servers from config templates, and stops all that it started."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

from . import client, machine
from .errors import BenchError

_TEMPLATES = Path(__file__).parent / "templates"
_START_SECONDS = 30
_STOP_SECONDS = 5


class _ConfigTemplate(Template):
    # nginx has its own use for `$`.
    delimiter = "@"


@dataclass(frozen=True)
class Program:
    executable: str
    # The path of the config follows these. `@directory` stands for its directory.
    arguments: Sequence[str]
    template: str
    version_flag: str = "-v"


@dataclass(frozen=True)
class Server:
    name: str
    process: subprocess.Popen[bytes]
    log: Path
    config: Path

    def failure(self, reason: object) -> BenchError:
        return failure(self.name, self.log, reason)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except BenchError as error:
            raise self.failure(error) from error

    def wait_until_ready(self, port: int, path: str) -> None:
        self.wait_until(lambda: client.get(port, path))

    def wait_until(
        self, succeeds: Callable[[], object], seconds: int = _START_SECONDS, pause: float = 0.05
    ) -> None:
        deadline = time.monotonic() + seconds
        while self.process.poll() is None:
            try:
                succeeds()
                return
            except BenchError as error:
                if time.monotonic() > deadline:
                    raise self.failure(f"after {seconds} s: {error}") from error
            time.sleep(pause)
        raise self.failure(f"exited with status {self.process.returncode}")


def write_config(config: Path, values: Mapping[str, object], templates: Path = _TEMPLATES) -> None:
    """Fills in the template that has the config's name."""
    template = _ConfigTemplate((templates / config.name).read_text())
    # A value may have slots of its own.
    template = _ConfigTemplate(template.substitute(values, directory=config.parent))
    config.write_text(template.safe_substitute(values, directory=config.parent))


@contextmanager
def serve(name: str, program: Program, core: int, values: Mapping[str, object]) -> Iterator[Server]:
    """Runs the program in a process group of its own, whose id is the server's pid."""
    with TemporaryDirectory(prefix="cirque-bench-") as directory:
        # Started by root, nginx runs its worker as another user.
        Path(directory).chmod(0o755)
        config, log = Path(directory, program.template), Path(directory, "log")
        write_config(config, values)
        arguments = [each.replace("@directory", directory) for each in program.arguments]
        command = machine.pinned(core, program.executable, *arguments, str(config))
        process = launch(command, log, OPENSSL_CONF=str(_TEMPLATES / "openssl.cnf"))
        try:
            yield Server(name, process, log, config)
        finally:
            _stop(process)


def launch(command: Sequence[str], log: Path, **variables: str) -> subprocess.Popen[bytes]:
    """Starts a process group, whose id is the process's."""
    with log.open("ab") as output:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
            env={**os.environ, **variables},
        )


def kill_group(leader: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError):
        os.killpg(leader.pid, signal.SIGKILL)
    leader.wait()


def failure(name: str, log: Path, reason: object) -> BenchError:
    last_lines = log.read_text(errors="replace").splitlines()[-10:]
    return BenchError("\n  | ".join([f"{name}: {reason}", *last_lines]))


def _stop(process: subprocess.Popen[bytes]) -> None:
    try:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_STOP_SECONDS)
    finally:
        # Whatever is left: a server that will not exit, or the workers of one that crashed.
        kill_group(process)
