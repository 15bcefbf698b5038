import subprocess
import sys

import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from hypothesis import settings

from distlp.cli.main import distlp as group

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def start_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=False,  # or Dask would silence the handler of `caplog` too, for as long as the cluster lives
        **options,
    )


@pytest.fixture(scope="session")
def client_with():
    """`client_with(n)` is a client of a cluster of n worker processes, which the tests share."""
    with start_cluster(0) as cluster, Client(cluster, set_as_default=False) as client:

        def resized(workers):
            if len(client.nthreads()) != workers:
                cluster.scale(workers)
                cluster.sync(cluster._correct_state)
                client.wait_for_workers(workers)
                assert len(client.nthreads()) == workers
            return client

        yield resized


@pytest.fixture(scope="session")
def _s3():
    from tests.stores import S3

    with S3().running() as server:
        yield server


@pytest.fixture
def s3(_s3):
    """A moto server with a bucket named `bucket`."""
    _s3.mend()
    return _s3


@pytest.fixture
def command(tmp_path):
    """Runs `distlp` as a process of its own, in `tmp_path`."""

    def run(*arguments, expect=0, **options):
        words = [sys.executable, "-m", "distlp", *map(str, arguments)]
        finished = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=280, **options)
        assert finished.returncode == expect, finished.stderr + finished.stdout
        assert "Traceback" not in finished.stderr
        return finished

    return run


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    """Runs a command in this process, which is quicker."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, expect=0, input=None):
        finished = CliRunner().invoke(group, list(map(str, arguments)), input, catch_exceptions=False)
        assert finished.exit_code == expect, finished.output
        return finished

    return run
