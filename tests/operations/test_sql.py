"""Tables and queries as inputs, and tables as outputs, in SQLite and in a real PostgreSQL."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import sqlalchemy as sa

import town
from hplug_core import InputError, Study, WriteError, inspect_load, write_table

ODD = 'a "b"; DROP TABLE readings; --%s :x'
READINGS = town.load(2)[: 24 * 43].rename_axis(columns="meter").stack().rename("kWh").reset_index()
QUERY = "SELECT * FROM readings WHERE meter LIKE '%0' AND meter <> 'a:b@c'"


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def database(request, tmp_path_factory):
    if request.param == "sqlite":
        url = f"sqlite:///{tmp_path_factory.mktemp('sql') / 'site.db'}"
        times = READINGS["timestamp"].astype(str)
    else:
        url, times = request.getfixturevalue("postgres"), READINGS["timestamp"]
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    READINGS.assign(timestamp=times).to_sql("readings", engine, index=False, if_exists="replace")
    return url


def rows_of(url, name):
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
        return pd.read_sql_table(name, connection)


def issue(day, value, **columns):
    issued = town.at(f"2021-10-{day} 09:00")
    times = pd.date_range(issued, periods=24, freq="h")
    return pd.DataFrame(
        {"unique_id": ODD, "ds": times, "issued": issued, "forecast": value, **columns}
    )


def test_a_table_and_a_query_read_as_the_frame_does(database):
    def facts(source):
        found = inspect_load(source, timezone=town.ZONE).to_dict()
        return [found[key] for key in ("meters", "steps", "first", "last", "sum", "missing")]

    assert facts(f"{database}#readings") == facts(READINGS)
    first = facts(READINGS[READINGS["meter"] == "m0"])
    assert facts(f"{database}#{QUERY}") == first
    assert facts(Study(data={"load": {"url": database, "query": QUERY}}).data.load) == first


def test_a_name_is_never_run_and_a_query_cannot_write(database):
    with pytest.raises(InputError, match="has no table"):
        inspect_load(f"{database}#{ODD}")
    with pytest.raises(InputError, match='Did you mean "readings"'):
        inspect_load(f"{database}#reading")
    with pytest.raises(InputError, match="cannot be read"):
        inspect_load(f"{database}#query=DELETE FROM readings")
    assert len(rows_of(database, "readings")) == len(READINGS)


def test_an_issue_written_twice_leaves_one_copy(database):
    target = f"{database}#{ODD}"
    write_table(issue(29, 1.0), target)
    write_table(issue(30, 2.0), target)
    write_table(issue(30, 3.0, **{ODD: 1.5}), target)
    write_table(issue(30, 4.0, scenario="cold"), target)
    write_table(issue(30, 5.0), target)
    write_table(issue(30, 6.0, scenario="cold"), target)
    rows = rows_of(database, ODD)
    assert rows["forecast"].value_counts().to_dict() == {1: 24, 5: 24, 6: 24}
    assert set(rows["unique_id"]) == {ODD}
    assert ODD in rows
    times = pd.to_datetime(rows["ds"][rows["forecast"] == 5], utc=True)
    assert sorted(times) == list(issue(30, 5.0)["ds"])


def test_jobs_at_once_leave_one_copy(database):
    name = uuid.uuid4().hex
    table = issue(29, 1.0).drop(columns="issued")
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write_table, [table] * 3, [f"{database}#{name}"] * 3))
    assert len(rows_of(database, name)) == 24


def test_another_kind_of_table_is_left_alone(database):
    with pytest.raises(InputError, match="another kind of table"):
        write_table(issue(29, 1.0), f"{database}#readings")
    assert rows_of(database, "readings").shape == READINGS.shape


def test_a_write_that_fails_changes_nothing(postgres):
    target = f"{postgres}#kept"
    write_table(issue(29, 1.0), target)
    with pytest.raises(WriteError, match="is unchanged") as failure:
        write_table(issue(29, 2.0).assign(unique_id="a\0b"), target)
    assert sa.make_url(postgres).password not in str(failure.value)
    assert list(rows_of(postgres, "kept")["forecast"]) == [1] * 24


def test_a_wrong_password_is_not_shown(postgres, hplug):
    wrong = postgres.replace("+psycopg", "").replace(sa.make_url(postgres).password, "MADE#UP")
    code, out, err = hplug("inspect", f"{wrong}#readings")
    assert code == 2
    assert "password authentication failed" in err
    assert "MADE" not in out + err


@pytest.mark.parametrize("database", ["postgresql"], indirect=True)
def test_a_study_runs_from_a_variable_into_a_table(database, hplug, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(
        f'[data]\nload = "${{SITE}}"\nquery = "{QUERY}"\ntimezone = "{town.ZONE}"\n'
        '[schedule]\nissue = "00:00"\n[[features]]\nuse = "ar"\n[aggregator]\nuse = "none"\n'
    )
    assert "no variable SITE" in hplug("fit", "study.toml", "--state", "s.hplug")[2]
    monkeypatch.setenv("SITE", database)
    assert hplug("fit", "study.toml", "--state", "s.hplug")[0] == 0
    for target in ("f.parquet", "${SITE}#issued", f"{database}#issued"):
        code, out, err = hplug("forecast", "s.hplug", "--out", target)
        assert code == 0, err
        assert "s3cret" not in out + err
    written = pd.read_parquet("f.parquet")
    assert sorted(rows_of(database, "issued")["forecast"]) == sorted(written["forecast"])
    assert not any(b"s3cret" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_init_writes_a_study_that_runs_and_holds_no_password(
    database, hplug, tmp_path, monkeypatch
):
    monkeypatch.setenv("HPLUG_URL", database)
    study = tmp_path / "study.toml"
    code, _, err = hplug("init", f"{database}#readings", "--timezone", town.ZONE, "--out", study)
    assert code == 0, err
    assert "s3cret" not in study.read_text() + err
    assert ("HPLUG_URL" in err) == ("s3cret" in database)
    assert len(inspect_load(Study.from_file(study).data.load).meters) == 2


def test_an_sqlite_file_lies_beside_its_study_and_is_not_created(write):
    study = write('[data]\nload = "sqlite:///site.db#readings"', "plant/study.toml")
    load = Study.from_file(study).data.load
    assert load == f"sqlite:///{study.parent / 'site.db'}#readings"
    with pytest.raises(InputError, match="no such database"):
        inspect_load(load)
    assert not (study.parent / "site.db").exists()


@pytest.mark.parametrize(
    "arguments",
    [["status", "a", "URL"], ["URL"], ["fit", "a", "--state", "b", "--workers", "URL"]],
)
def test_a_usage_error_shows_no_password(hplug, arguments):
    url = "shelf://me:MADE UP\\PASS@cellar/db?token=MADEUPTOKEN#readings"
    code, _, err = hplug(*(url if argument == "URL" else argument for argument in arguments))
    assert code == 2
    assert "cellar" in err
    assert "MADE" not in err
