import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def postgres():
    """The SQLAlchemy URL, with a password, of a PostgreSQL server that runs on loopback.

    All tests share its one database, so each should name its own tables or create a database.
    """
    pytest.importorskip("psycopg", reason="psycopg, PostgreSQL's driver, is not installed")
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"))
    if not installed:
        pytest.skip("PostgreSQL is not installed in /usr/lib/postgresql")
    # PostgreSQL refuses to run as root, and no other user can enter pytest's own folders.
    owner = "nobody" if os.geteuid() == 0 else None
    password = "s3cret-of-the-tests"
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]

    with tempfile.TemporaryDirectory(prefix="hplug-postgres-") as folder:

        def run(program, *arguments):
            command = [installed[-1].with_name(program), "--pgdata=data", *arguments]
            subprocess.run(command, cwd=folder, user=owner, check=True, stdout=subprocess.DEVNULL)

        if owner:
            shutil.chown(folder, owner)
        Path(folder, "password").write_text(password)
        Path(folder, "password").chmod(0o644)
        run(
            "initdb",
            *("--username=hplug", "--pwfile=password", "--auth=scram-sha-256"),
            *("--encoding=UTF8", "--no-locale", "--no-sync"),
        )
        options = f"-h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off"
        run("pg_ctl", "start", "--log=server.log", f"--options={options}")
        try:
            yield f"postgresql+psycopg://hplug:{password}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "--mode=immediate")
