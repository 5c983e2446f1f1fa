"""A real Dask scheduler with two worker processes, and an S3 server, all on loopback."""

import multiprocessing
import os
import signal
import socket

import pytest

# Given no address, the scheduler's health routes would listen on every interface.
NO_DASHBOARD = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
WORKERS_IMPORT = ["distributed", "hplug_core.backtesting.run", "hplug_features", "hplug_clustering"]


@pytest.fixture(scope="session")
def s3_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


@pytest.fixture(scope="session")
def s3_settings(s3_port):
    """No request may go anywhere but to the tests' own server."""
    endpoint = f"http://127.0.0.1:{s3_port}"
    return {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": endpoint,
        "FSSPEC_S3_ENDPOINT_URL": endpoint,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }


def start_method():
    """A worker that replaces a killed one is forked with its imports done, which take seconds."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return "spawn"
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(WORKERS_IMPORT)
    forkserver.ensure_running()
    return "forkserver"


@pytest.fixture(scope="module")
def shared_client(s3_settings):
    """It ends with the module, since even an idle cluster keeps a core partly busy."""
    distributed = pytest.importorskip("distributed", reason="Dask is not installed")
    import dask

    worker = {"multiprocessing-method": start_method(), "profile.enabled": False}
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "env": s3_settings}
    with (
        dask.config.set({f"distributed.worker.{key}": value for key, value in worker.items()}),
        distributed.LocalCluster(**options, **NO_DASHBOARD) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture
def client(shared_client):
    """With two live workers, though Dask does not always bring back one that a test killed."""
    try:
        shared_client.wait_for_workers(2, timeout=15)
    except TimeoutError:
        shared_client.cluster.scale(len(shared_client.cluster.worker_spec) + 1)
        shared_client.wait_for_workers(2, timeout=120)
    return shared_client


@pytest.fixture
def sent(client, monkeypatch):
    """The name and the call of each task that goes to the cluster."""
    tasks, submit = [], client.__class__.submit

    def record(self, call, *held, **options):
        tasks.append((options["key"].split("-")[0], call.args[0]))
        return submit(self, call, *held, **options)

    monkeypatch.setattr(client.__class__, "submit", record)
    return tasks


@pytest.fixture
def kill(client, sent, monkeypatch):
    """Kills a worker as soon as the tasks sent so far meet a condition."""
    victim, submit, killed = min(client.run(os.getpid).values()), client.__class__.submit, []

    def when(condition):
        def submit_then_kill(self, *arguments, **options):
            future = submit(self, *arguments, **options)
            if not killed and condition(sent):
                os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
                killed.append(victim)
            return future

        monkeypatch.setattr(client.__class__, "submit", submit_then_kill)

    yield when
    assert killed


@pytest.fixture
def bucket(s3_settings, s3_port, monkeypatch):
    """The file system of an empty bucket, at s3://meters."""
    for name, value in s3_settings.items():
        monkeypatch.setenv(name, value)
    s3fs = pytest.importorskip("s3fs", reason="s3fs is not installed")
    moto = pytest.importorskip("moto.server", reason="moto is not installed")
    import fsspec

    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": s3_settings["AWS_ENDPOINT_URL"]})
    server = moto.ThreadedMotoServer("127.0.0.1", s3_port, verbose=False)
    server.start()
    system = s3fs.S3FileSystem(skip_instance_cache=True)
    system.mkdir("meters")
    yield system
    system.rm("meters", recursive=True)
    server.stop()
