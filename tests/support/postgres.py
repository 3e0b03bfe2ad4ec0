"""A real PostgreSQL on loopback."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.support.processes import free_port, wait_for


class PostgresServer:
    def __init__(self, durable=False):
        found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        assert found, "PostgreSQL is not installed; run make test-cluster"
        programs, self._folder, port = Path(found).resolve().parent, tempfile.mkdtemp(), free_port()
        # It refuses to run as root.
        how = {"cwd": self._folder, "user": "nobody" if os.geteuid() == 0 else None}
        if how["user"]:
            shutil.chown(self._folder, how["user"])
        made = [programs / "initdb", "-D", "data", "-U", "osb", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(made, check=True, capture_output=True, env={"LC_ALL": "C"}, **how)
        options = ["-h", "127.0.0.1", "-p", str(port), "-k", "", "-N", "300", *([] if durable else ["-F"])]
        self.process = subprocess.Popen(
            [programs / "postgres", "-D", "data", *options], stderr=subprocess.DEVNULL, **how
        )
        self.url = f"postgresql://osb@127.0.0.1:{port}/postgres"
        wait_for(self._answers, "PostgreSQL")

    def _answers(self):
        try:
            psycopg.connect(self.url).close()
        except psycopg.OperationalError:
            return False
        return True

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        self.process.wait()
        shutil.rmtree(self._folder)
