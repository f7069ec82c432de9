"""Run a command beside a throwaway PostgreSQL server on loopback, whose address is in PCMU_TEST_POSTGRES.

Usage: python scripts/postgres.py COMMAND [ARGUMENT ...]

PCMU_TEST_POOLER has the same server's address through PgBouncer, in transaction mode. If either program is
not installed, the command runs without it.
"""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


def find_programs() -> Path | None:
    """Return the folder of PostgreSQL's programs, which Debian keeps off the PATH."""
    pg_ctl = shutil.which("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)
    return Path(pg_ctl).resolve().parent if pg_ctl else None


def find_pooler() -> str | None:
    """Return the path of PgBouncer, if it is installed."""
    return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


def free_port() -> int:
    """Return a loopback port that nothing listens on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Server:
    """A PostgreSQL server at `url`, which runs within a `with` block and then deletes its files."""

    def __init__(self, programs: Path) -> None:
        self._programs = programs
        # PostgreSQL refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None
        self._folder = Path(tempfile.mkdtemp(prefix="pcmu-postgres-"))
        self._port = free_port()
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
        """Start the server, and wait until it accepts connections."""
        options = f"-p {self._port} -c listen_addresses=127.0.0.1 -c unix_socket_directories={self._folder}"
        self._run("pg_ctl", "start", "--wait", "--log=log", "-o", options)

    def crash(self) -> None:
        """Stop with no checkpoint, so that the next start must recover from the write-ahead log."""
        self._run("pg_ctl", "stop", "--mode=immediate")

    @contextmanager
    def pooler(self, program: str, sessions: int = 3) -> Iterator[str]:
        """Run PgBouncer in front of the server with a pool of `sessions`, and yield its address."""
        port = free_port()
        (self._folder / "users").write_text(f'"pcmu" "{self.password}"\n')
        (self._folder / f"{port}.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self._port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n"
            f"default_pool_size = {sessions}\nserver_round_robin = 1\n"
        )
        with subprocess.Popen([program, "-q", f"{port}.ini"], cwd=self._folder, user=self._user) as process:
            try:
                while process.poll() is None:
                    with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
                        break
                    time.sleep(0.02)
                yield self.url.replace(f":{self._port}/", f":{port}/")
            finally:
                process.kill()

    def _run(self, program: str, *arguments: str) -> None:
        command = [self._programs / program, "-D", "data", *arguments]
        subprocess.run(command, cwd=self._folder, user=self._user, check=True, stdout=subprocess.DEVNULL)


def main(command: list[str]) -> int:
    """Run the command beside the servers, and return its exit status."""
    if not command:
        sys.exit(__doc__)
    if not (programs := find_programs()):
        print("PostgreSQL is not installed, so this runs without it.", file=sys.stderr)
        return subprocess.call(command)
    with ExitStack() as stack:
        server = stack.enter_context(Server(programs))
        addresses = {"PCMU_TEST_POSTGRES": server.url}
        if pooler := find_pooler():
            addresses["PCMU_TEST_POOLER"] = stack.enter_context(server.pooler(pooler))
        return subprocess.call(command, env=os.environ | addresses)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
