"""Work that is shared with copies of the process."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest

import hplug_core
from hplug_core.runtime.forks import may_fork, meanwhile, share_out
from hplug_core.runtime.notices import collect_notices, notify
from hplug_core.runtime.threads import limit_threads, thread_count

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks"),
    pytest.mark.filterwarnings("ignore:.*use of fork.*:DeprecationWarning"),
]


@pytest.fixture
def allowed():
    token = may_fork.set(True)
    with limit_threads(3):
        yield
    may_fork.reset(token)


def after_a_copy_has_begun(tmp_path, task, count):
    """The first task holds the original back until a copy has taken another."""

    def first():
        deadline = time.monotonic() + 60
        while not (tmp_path / "begun").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return os.getpid()

    def other(number):
        (tmp_path / "begun").touch()
        return task(number)

    return [first, *(partial(other, number) for number in range(1, count))]


@pytest.mark.parametrize("count", [2, 257, 700])
def test_each_result_comes_once_with_its_number(allowed, tmp_path, count):
    def task(number):
        return os.getpid(), thread_count(), np.full(20_000 if number % 50 == 1 else 1, number)

    done = list(share_out(after_a_copy_has_begun(tmp_path, task, count), 3))
    assert done[0] == (0, os.getpid())
    assert sorted(number for number, _ in done) == list(range(count))
    assert all(threads == 1 and (values == n).all() for n, (_, threads, values) in done[1:])
    assert {pid for _, (pid, _, _) in done[1:]} - {os.getpid()}


@pytest.mark.parametrize("fault", ["killed", "raises", "unpicklable"])
def test_what_a_copy_loses_is_done_again(allowed, tmp_path, fault):
    original = os.getpid()

    def task(number):
        if os.getpid() == original:
            return number
        if fault == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        return 1 / 0 if fault == "raises" else lambda: None

    done = dict(share_out(after_a_copy_has_begun(tmp_path, task, 9), 3))
    assert done == {0: original} | {number: number for number in range(1, 9)}


def test_an_error_is_raised_by_the_original_and_no_copy_stays(allowed, tmp_path):
    def task(number):
        (tmp_path / str(os.getpid())).touch()
        raise KeyError(os.getpid())

    with pytest.raises(KeyError, match=str(os.getpid())):
        list(share_out(after_a_copy_has_begun(tmp_path, task, 2), 2))
    (copy,) = {int(path.name) for path in tmp_path.glob("[0-9]*")} - {os.getpid()}
    with pytest.raises(ProcessLookupError):
        os.kill(copy, 0)


def test_a_copys_notices_reach_the_job(allowed, tmp_path):
    tasks = after_a_copy_has_begun(tmp_path, lambda number: notify(f"From {os.getpid()}"), 2)
    with collect_notices() as notices:
        list(share_out(tasks, 2))
    assert len(notices) == 1
    assert notices != [f"From {os.getpid()}"]


def test_chores_are_done_only_beside_copies_and_may_fail(allowed):
    done = []
    with meanwhile(lambda: 1 / 0), meanwhile(lambda: done.append(os.getpid())):
        assert dict(share_out([int, float], 1)) == {0: 0, 1: 0.0}
        assert not done
        assert dict(share_out([int, float], 2)) == {0: 0, 1: 0.0}
    list(share_out([int, float], 2))
    assert done == [os.getpid()]


def test_a_refused_fork_costs_nothing(allowed, monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert dict(share_out([os.getpid] * 3, 3)) == dict.fromkeys(range(3), os.getpid())


@pytest.mark.parametrize(("is_command", "threads"), [(False, 2), (True, 1)])
def test_neither_a_program_nor_one_worker_forks(monkeypatch, is_command, threads):
    monkeypatch.delattr(os, "fork")
    token = may_fork.set(is_command)
    with limit_threads(threads):
        assert dict(share_out([int, float], 2)) == {0: 0, 1: 0.0}
    may_fork.reset(token)


def test_the_command_forks_and_gives_the_numbers_and_figures_of_a_program(tmp_path):
    study = hplug_core.write_demo(tmp_path, 2).with_name("scheduled.toml")
    hplug_core.backtest(study).write(tmp_path / "program")
    count = "import os, hplug_core.cli as c; os.register_at_fork(before=lambda: print('<fork>'))"
    command = [sys.executable, "-c", f"{count}; c.main()", "backtest", study, "--workers", "2"]
    done = subprocess.run([*command, "--out", tmp_path / "command"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("<fork>") == 3  # The fits of two bands, and the report.
    ours, theirs = (tmp_path / name for name in ("command", "program"))
    pd.testing.assert_frame_equal(
        *(pd.read_parquet(out / "forecasts.parquet") for out in (ours, theirs)), check_exact=True
    )
    figures = [(out / "report.html").read_text().count("<svg") for out in (ours, theirs)]
    assert figures[0] == figures[1] > 10
