"""Whatever the input: a result that keeps its promises, or an `InputError` that names the file."""

import contextlib
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hplug_core import InputError
from hplug_core.files import (
    ReadOptions,
    inspect_load,
    read_forecasts,
    read_load,
    read_matrix,
    read_meters,
    read_weather,
)

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = [
    "time,a,b\n2021-10-31 01:00,1.5,2\n2021-10-31 02:00,3,\n2021-10-31 02:00,3,4\n",
    "unique_id;ds;y;m\n007;13.03.2021 00:00+01:00;1,5;2\nNA;13.03.2021 00:30+01:00;1.200,5;2\n",
    "meter,date,00:00,12:00\na,2021-03-28,1,2\na,2021-03-29,3,4\nb,2021-03-28,5,6\n",
    "station,year,month,day,hour,kwh\nx,2021,3,28,0,1\nx,2021,3,28,1,2\nx,2021,3,28,3,2\n",
    "date,period,tz,load\n2021-01-31,1,CET,1\n2021-01-31,48,CET,2\n",
    "month\tunique_id\tvalue\n2021-01-31\ta\t1\n2021-02-28\ta\t2\n2021-03-31\ta\t2\n",
]
TOKENS = st.sampled_from(
    [
        *',;\t\n\r" -+.:/0129eTZ\0²٣',
        *("", "NA", "inf", "1e400", "Total", "meter", "time", "24:00", "9999", "0001", "44197"),
        *("Jan", "Q1", "W53", " PM", " BST", "+25:00", "2021-03-28 02:30", "31/12/99", "1" * 25),
    ]
) | st.text(max_size=3)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "timezone": st.sampled_from(["Europe/Paris", "America/Havana"]),
        "stamps": st.just("end"),
        "off_grid": st.just("skip"),
    },
) | st.sampled_from(
    [
        *({"step": step, "resample": "sum"} for step in ("2h", "1w", "1mo", "999999999y")),
        *({"date_format": form} for form in ("%d.%m.%Y %H:%M%z", "%Y%", "%d%d")),
        *({"layout": layout} for layout in ("wide", "long", "daily")),
        *({key: "a"} for key in ("time", "meter", "value")),
        {"where": "meter=a"},
        {"decimal": ","},
        {"separator": " "},
    ]
)


@st.composite
def mangled(draw):
    text = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(TOKENS) + text[start + draw(st.sampled_from([0, 1, 4, 16])) :]
    return text.encode()


@contextlib.contextmanager
def clear_refusal(name):
    try:
        yield
    except InputError as error:
        message = str(error)
    else:
        return
    assert message.startswith(name)
    assert message.isprintable()


def read_every_way(source, options, name):
    zone, given = options.get("timezone"), ReadOptions(**options)
    with clear_refusal(name):
        inspection = inspect_load(source, **options)
        json.dumps(inspection.to_dict(), allow_nan=False)
        assert inspection.meters.index.is_unique
        assert "" not in inspection.meters.index
    with clear_refusal(name):
        assert read_meters(source, given).index.is_unique
    with clear_refusal(name):
        assert read_weather(source, given, ["meter"], zone).index.is_monotonic_increasing
    with clear_refusal(name):
        assert not read_forecasts(source, given, zone).duplicated(["unique_id", "ds"]).any()
    with clear_refusal(name):
        assert np.isfinite(read_matrix(source)).all(axis=None)


@settings(max_examples=60)
@given(content=mangled() | mangled() | st.binary(max_size=30), options=OPTIONS)
def test_mangled_text_never_gives_a_traceback(write, content, options):
    path = write(content)
    read_every_way(path, options, str(path))


COLUMNS = st.sampled_from(
    [
        pd.date_range("2021-03-28", periods=3, freq="h"),
        pd.date_range("2021-03-28", periods=3, tz="+05:30"),
        pd.DatetimeIndex(np.array(["2021-01-01", "NaT", "9999-12-31"], "M8[us]")),
        pd.to_timedelta([0, 30, 60], "min"),
        pd.Categorical(["a", None, "b"]),
        pd.array([1, None, 2**60]),
        [1.5, np.nan, np.inf],
        [1, 2, 3],
        [True, False, True],
        [None, None, None],
        ["1", 2, b"\xff"],
        [[1], {}, 1j],
    ]
)
NAMES = st.sampled_from(["ds", "time", "hour", "unique_id", "y", "a", "", 0, None, ("a", 1)])


@settings(max_examples=40)
@given(
    columns=st.lists(st.tuples(NAMES, COLUMNS), max_size=4), rows=st.integers(0, 3), options=OPTIONS
)
def test_odd_frames_never_give_a_traceback(columns, rows, options):
    frame = pd.DataFrame({i: values for i, (_, values) in enumerate(columns)})[: 3 - rows]
    frame.columns = pd.Index([name for name, _ in columns], dtype=object, tupleize_cols=False)
    read_every_way(frame, options, "the ")


@settings(max_examples=40)
@given(
    ids=st.lists(
        st.text("ab07 ,;\"'é/", min_size=1).map(str.strip).filter(bool),
        min_size=1,
        max_size=3,
        unique=True,
    ),
    values=st.lists(st.floats(-1e12, 1e12), min_size=12, max_size=12),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    stacked=st.booleans(),
)
def test_what_pandas_writes_is_read_back_exactly(write, ids, values, dialect, stacked):
    times = pd.date_range("2021-01-01", periods=4, freq="30min", name="timestamp")
    wide = pd.DataFrame(np.reshape(values, (4, 3))[:, : len(ids)], times, sorted(ids))
    frame = wide.melt(var_name="meter", ignore_index=False) if stacked else wide
    path = write(frame.to_csv(sep=dialect[0], decimal=dialect[1]))
    result = read_load(path, ReadOptions(decimal=dialect[1])).to_frame()
    assert result.to_dict() == wide.to_dict()
