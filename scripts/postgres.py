"""Run a command beside a throwaway PostgreSQL server on loopback, whose address is in PCMU_TEST_POSTGRES.

Usage: python scripts/postgres.py COMMAND [ARGUMENT ...]

If PostgreSQL is not installed, the command runs without it.
"""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path


def find_programs() -> Path | None:
    """Debian keeps them off the PATH."""
    found = shutil.which("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)
    return Path(found).resolve().parent if found else None


class Server:
    """It runs within a `with` block, and its files go with it."""

    def __init__(self, programs: Path) -> None:
        self._programs = programs
        # PostgreSQL refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None
        self._folder = Path(tempfile.mkdtemp(prefix="pcmu-postgres-"))
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._port = probe.getsockname()[1]
        self.password = secrets.token_hex(8)
        self.url = f"postgresql://pcmu:{self.password}@127.0.0.1:{self._port}/postgres"

    def __enter__(self) -> "Server":
        (self._folder / "password").write_text(self.password)
        if self._user:
            for path in (self._folder, self._folder / "password"):
                shutil.chown(path, self._user)
        login = "--username=pcmu", "--pwfile=password", "--auth=scram-sha-256"
        self._run("initdb", *login, "--encoding=UTF8", "--locale=C", "--no-sync")
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        if (self._folder / "data" / "postmaster.pid").exists():
            self.crash()
        shutil.rmtree(self._folder)

    def start(self) -> None:
        options = f"-p {self._port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self._run("pg_ctl", "start", "--wait", "--log=log", "-o", options)

    def crash(self) -> None:
        """Stop with no checkpoint, so that the next start must recover from the log."""
        self._run("pg_ctl", "stop", "--mode=immediate")

    def _run(self, program: str, *arguments: str) -> None:
        command = [self._programs / program, "-D", "data", *arguments]
        subprocess.run(command, cwd=self._folder, user=self._user, check=True, stdout=subprocess.DEVNULL)


def main(command: list[str]) -> int:
    if not command:
        sys.exit(__doc__)
    if not (programs := find_programs()):
        print("PostgreSQL is not installed, so this runs without it.", file=sys.stderr)
        return subprocess.call(command)
    with Server(programs) as server:
        return subprocess.call(command, env=os.environ | {"PCMU_TEST_POSTGRES": server.url})


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
