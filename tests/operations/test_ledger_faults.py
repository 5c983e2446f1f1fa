"""The record equals the files that were written, whatever stops a job."""

import errno
import os
import random
import shutil
import sqlite3
import sys
import threading
from contextlib import closing

import pandas as pd
import pytest

import town
from hplug_core import Forecaster, HplugError, WriteError, collect_notices
from hplug_operations import Ledger, history, refit, rollback
from mornings import FITTED, LOAD, WEATHER, Desk, morning, readings, study

WRITES = ("os.rename", "os.remove", "os.link", "os.mkdir", "os.utime", "sqlite3.connect", "open")


@pytest.fixture
def desk(tmp_path):
    return Desk.fitted(tmp_path)


def run_until(fault, writes, folder, job):
    """Run a job in a child, which dies or finds the disk full after so many writes to `folder`."""
    if child := os.fork():
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 0
        return

    def watch(event, arguments):
        nonlocal writes
        if event not in WRITES or str(folder) not in str(arguments[0]):
            return
        if event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
            return
        writes -= 1
        if writes < 0 and fault == "kill":
            os._exit(0)
        if writes < 0 and event in ("open", "os.link") and "lock" not in str(arguments[0]):
            raise OSError(errno.ENOSPC, "No space left on device")

    code = 1
    try:
        sys.addaudithook(watch)
        job()
        code = 0
    except HplugError:
        code = 0
    finally:
        os._exit(code)


class Mornings:
    """Runs jobs, and works out from the files alone what the ledger must then hold."""

    def __init__(self, desk, seed):
        self.desk, self.random = desk, random.Random(seed)
        self.out = desk.state.with_name("out.parquet")
        self.sent = town.before(LOAD, town.at(FITTED) + pd.DateOffset(days=1))
        self.day, self.model, self.models = 0, 1, 1
        self.earlier, self.written = [], []

    def run(self, job, fault):
        """Whether the job changed the state. What it wrote to `out` is noted."""
        before = self.desk.state.read_bytes()
        if fault:
            run_until(fault, self.random.randrange(8, 45), self.desk.state.parent, job)
        else:
            job()
        if self.out.exists() and not any(self.out_table().equals(t) for t in self.written[-1:]):
            self.written.append(self.out_table())
            self.written[-1].attrs["model"] = self.model
        return before if self.desk.state.read_bytes() != before else None

    def out_table(self):
        return pd.read_parquet(self.out)

    def change(self, job, fault, **new):
        if before := self.run(job, fault):
            self.earlier.append((before, self.sent, self.day, self.model))
            vars(self).update(new)
        return before

    def deliver(self, load, day, fault):
        new = {"sent": load.combine_first(self.sent), "day": day}
        self.change(lambda: self.desk.update(load), fault, **new)

    def morning(self, fault):
        self.deliver(readings(self.day + 1), self.day + 1, fault)

    def correction(self, fault):
        self.deliver(readings(self.day) * self.random.uniform(0.9, 1.1), self.day, fault)

    def forecast(self, fault):
        weather = WEATHER + self.random.random()
        self.run(lambda: self.desk.open().issue(weather, out=self.out), fault)

    def refit(self, fault):
        seed = {"seed": self.models}
        job = lambda: refit(self.desk.state, overrides=seed)  # noqa: E731
        self.models += bool(self.change(job, fault, model=self.models + 1))

    def rollback(self, fault):
        if len(self.earlier) > 1 and self.run(lambda: rollback(self.desk.state), fault):
            state, self.sent, self.day, self.model = self.earlier.pop()
            assert self.desk.state.read_bytes() == state

    def check(self):
        ledger = Ledger(self.desk.state)
        recorded = list(ledger.forecasts(ledger.issues().sort_values("event")))
        assert len(recorded) == len(self.written)
        for record, file in zip(recorded, self.written, strict=True):
            assert record.drop(columns=["revision", "model"]).equals(file)
            assert record["model"][0] == file.attrs["model"]
        assert not ledger.events("found")
        assert not list(self.desk.ledger.glob("pending/*"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="a job is killed in a forked child")
@pytest.mark.filterwarnings("ignore:.*use of fork")
@pytest.mark.parametrize("seed", [0])
def test_the_record_always_equals_the_files_that_were_written(desk, seed):
    machine = Mornings(desk, seed)
    machine.morning(None)
    jobs = ["morning", "forecast", "forecast", "correction", "rollback"] * 4 + ["refit"] * 2
    machine.random.shuffle(jobs)
    for job in jobs:
        getattr(machine, job)(machine.random.choice([None, "kill", "kill"]))
        if machine.random.random() < 0.5:  # Otherwise the next job meets what this one left.
            machine.check()
    machine.check()
    assert len(machine.written) > 2
    expected = Forecaster.fit(study({"load": machine.sent}), record=False).forecast(WEATHER)
    town.assert_same(refit(desk.state).forecast(WEATHER), expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the disk fills in a forked child")
@pytest.mark.filterwarnings("ignore:.*use of fork")
@pytest.mark.parametrize("writes", [9, 20])
def test_a_ledger_that_fills_its_disk_costs_no_forecast_and_sending_again_mends_it(desk, writes):
    out = desk.state.with_name("out.parquet")

    def job():
        desk.update(readings(1))
        desk.open().issue(WEATHER, out=out)

    run_until("full", writes, desk.ledger, job)
    assert Ledger(desk.state).issues().empty
    desk.update(readings(1))
    assert desk.open().forecast(WEATHER).equals(pd.read_parquet(out))
    town.assert_same(refit(desk.state).forecast(WEATHER), pd.read_parquet(out))


def test_a_forecast_that_cannot_be_recorded_is_still_written(desk, tmp_path):
    shutil.rmtree(desk.ledger)
    desk.ledger.write_text("A file is in the way.")
    with collect_notices() as notices:
        desk.update(readings(1))
        issue = desk.open().issue(WEATHER, out=tmp_path / "out.csv")
    assert town.told(notices, "update is not recorded")
    assert town.told(issue.notices, "forecast is not recorded")
    assert len(pd.read_csv(tmp_path / "out.csv")) == len(issue.forecasts)
    before = desk.state.read_bytes()
    with pytest.raises(WriteError, match="cannot keep it"):
        Forecaster.fit(study(), until=FITTED).save(desk.state)
    assert desk.state.read_bytes() == before


def test_what_waits_for_the_database_is_entered_once_that_is_back(desk):
    database = desk.ledger / "ledger.sqlite"
    whole = database.read_bytes()
    database.write_bytes(b"no database" * 100)
    with collect_notices() as notices:
        issued = desk.run([1])
        assert desk.open().status().scored == "recomputed"
    assert town.told(notices, "not yet recorded", "next job")
    assert town.told(notices, "cannot be read")
    database.write_bytes(whole)
    assert history(desk.state)["forecast"].equals(issued[1]["forecast"])
    assert [event.kind for event in Ledger(desk.state).events()] == ["fit", "update", "issue"]


def test_two_jobs_at_once_leave_the_last_revision_in_the_file(desk, tmp_path):
    desk.update(readings(1))
    out, start = tmp_path / "out.parquet", threading.Barrier(3)

    def job(warmer):
        forecaster = desk.open()
        start.wait()
        forecaster.issue(WEATHER + warmer, out=out)

    threads = [threading.Thread(target=job, args=(warmer,)) for warmer in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert Ledger(desk.state).issues()["revision"].tolist() == [1, 2, 3]
    assert Ledger(desk.state).issue().forecasts.equals(pd.read_parquet(out))


def test_a_ledger_of_a_later_format_is_left_alone(desk, hplug):
    with closing(sqlite3.connect(desk.ledger / "ledger.sqlite")) as connection, connection:
        connection.execute("update hplug_format set format = 2")
    assert "has format 2" in hplug("history", desk.state)[2]
    assert town.told(desk.open().issue(WEATHER).notices, "Upgrade hplug")
    assert len(desk.query("select * from hplug_events")) == 1


def test_postgresql_takes_over_the_record_and_keeps_a_copy_apart(postgres, tmp_path, monkeypatch):
    import sqlalchemy

    monkeypatch.setenv("LEDGER_URL", postgres.replace("+psycopg", ""))
    desk = Desk.fitted(tmp_path / "first")
    issued = desk.run([1])
    refit(desk.state, overrides={"ledger.url": "${LEDGER_URL}"})
    (desk.ledger / "ledger.sqlite").unlink()
    shutil.copytree(tmp_path / "first", tmp_path / "copy")
    copy = Desk(tmp_path / "copy" / desk.state.name)
    issued |= desk.run([2])
    copy.open().forecast(WEATHER + 1)

    assert history(desk.state)["forecast"].tolist() == pd.concat(issued)["forecast"].tolist()
    assert Ledger(copy.state).issues()["issued"].tolist() == [morning(1), morning(1)]
    engine = sqlalchemy.create_engine(postgres, poolclass=sqlalchemy.NullPool)
    assert set(pd.concat(issued)["forecast"]) < set(pd.read_sql("hplug_forecasts", engine).forecast)

    password = engine.url.password
    monkeypatch.setenv("LEDGER_URL", postgres.replace(password, f"{password}-wrong"))
    notices = desk.open().issue(WEATHER + 2).notices
    assert town.told(notices, "not yet recorded", "password authentication failed")
    assert not town.told(notices, password)
    files = (path for path in tmp_path.rglob("*") if path.is_file())
    assert not any(password.encode() in path.read_bytes() for path in files)
