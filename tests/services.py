"""A real PostgreSQL and moto's S3 server, each on a free loopback port."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import psycopg
from serving import free_port
from support import wait_for


def _postgres_programs():
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    found = [path for path in found if path]
    assert found, "PostgreSQL is not installed. `make test-services` installs Debian's."
    return Path(found[-1]).resolve().parent


class Postgres:
    """A server of its own, whose one user has a password."""

    USER = "registrar"
    PASSWORD = "hunter/2@sesame"
    DATABASE = "wardrecords"

    def __init__(self):
        self.programs = _postgres_programs()
        self.port = free_port()
        self.url = (
            f"postgresql://{self.USER}:hunter%2F2%40sesame@127.0.0.1:{self.port}/{self.DATABASE}"
        )
        self.secrets = ["hunter", "sesame", self.USER, self.DATABASE, f":{self.port}"]
        self.secrets.append(f"port {self.port}")
        # PostgreSQL refuses to run as root, and pytest's folders are closed to other users.
        self.folder = Path(tempfile.mkdtemp(prefix="optrial-postgres-"))
        self.owner = {"user": "nobody"} if os.geteuid() == 0 else {}
        (self.folder / "password").write_text(self.PASSWORD)
        if self.owner:
            shutil.chown(self.folder, "nobody")
        settings = ["--auth=scram-sha-256", "--pwfile=password", "--encoding=UTF8", "--no-locale"]
        subprocess.run(
            [self.programs / "initdb", "--no-sync", "-U", self.USER, *settings, "data"],
            cwd=self.folder,
            check=True,
            capture_output=True,
            **self.owner,
        )

    def __enter__(self):
        self.start()
        with self.connect("postgres") as database:
            database.execute(f"create database {self.DATABASE}")
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder)

    def start(self):
        settings = {
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": "",
            "fsync": "off",
            "timezone": "America/New_York",
            "dynamic_shared_memory_type": "mmap",
        }
        options = [f"--{key}={value}" for key, value in settings.items()]
        with (self.folder / "log").open("a") as log:
            self.process = psutil.Popen(
                [self.programs / "postgres", "-D", "data", "-p", str(self.port), *options],
                cwd=self.folder,
                stdout=log,
                stderr=log,
                **self.owner,
            )
        wait_for(self._answers, "PostgreSQL", seconds=60, every=0.05)

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(psycopg.OperationalError), self.connect("postgres"):
            return True
        return False

    def kill(self):
        """As a power cut would: nothing gets to say goodbye."""
        if self.process.poll() is not None:
            return
        self.process.suspend()
        children = self.process.children()
        for process in [*children, self.process]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()

        def ended(process):
            with suppress(psutil.NoSuchProcess):
                return process.status() == psutil.STATUS_ZOMBIE
            return True

        wait_for(lambda: all(map(ended, children)), "its processes to end", every=0.02)

    def connect(self, database=None):
        return psycopg.connect(
            host="127.0.0.1",
            port=self.port,
            user=self.USER,
            password=self.PASSWORD,
            dbname=database or self.DATABASE,
            autocommit=True,
        )

    def sql(self, statement):
        """Runs statements, and returns the rows if the first is a query."""
        with self.connect() as database:
            cursor = database.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def wait_until_sleeping(self):
        """Until some statement is inside `pg_sleep`."""
        sleeping = "select 1 from pg_stat_activity where wait_event = 'PgSleep'"
        wait_for(lambda: self.sql(sleeping), "a sleeping statement", seconds=90, every=0.02)


class S3:
    """moto's server, with the environment that sends every request there."""

    def __init__(self):
        self.port = free_port()
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self.environment = {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": "AKIAEXAMPLEKEY",
            "AWS_SECRET_ACCESS_KEY": "opensesame",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_PROXY": "127.0.0.1",
        }

    def __enter__(self):
        import boto3

        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(self.port)]
        self.process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_for(self._answers, "moto", seconds=60)
        self.client = boto3.client(
            "s3",
            endpoint_url=self.endpoint,
            aws_access_key_id="tests",
            aws_secret_access_key="tests",
            region_name="us-east-1",
        )
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def _answers(self):
        with suppress(httpx.TransportError):
            return httpx.get(self.endpoint, trust_env=False)
        return None

    def contents(self, bucket):
        keys = [item["Key"] for item in self.client.list_objects_v2(Bucket=bucket)["Contents"]]
        return {key: self.client.get_object(Bucket=bucket, Key=key)["Body"].read() for key in keys}
