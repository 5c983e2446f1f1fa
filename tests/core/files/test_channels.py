"""Which of the readings in NEM12 and Green Button files are the load."""

import numpy as np
import pytest

from hplug_core import InputError

MIDNIGHT = 1704067200
HOUR, DAY = 3600, 86400


def nem12(site, listed, **channels):
    """A day is its flag, or its flag and the day of its update. Each has readings of 1 and 2."""
    lines = ["100,NEM12,202401200000,A,B"]
    for suffix, days in channels.items():
        lines.append(f"200,{site},{listed},1,{suffix},N1,S1,kWh,720,")
        for date, day in enumerate(days, 10):
            flag, _, updated = day.partition(" ")
            lines.append(f"300,202401{date},1,2,{flag},,,202401{updated or 20}010000,")
            if flag == "V":
                lines += ["400,1,1,A,,", "400,2,2,E52,,"]
    return "\n".join([*lines, "900\n"])


def test_a_listed_channel_that_is_absent_makes_the_load_missing(load, notices):
    text = nem12("N1", "E1E2", E2="AA") + nem12("N2", "E1B1", E1="AA")
    assert load(text).count().to_dict() == {"N1": 0, "N2": 4}
    assert '"N1 E1"' in " ".join(notices)
    assert load(text, value="E2")["N1"].sum() == 6


def test_a_file_of_exports_adds_nothing_to_the_load(load, write, notices):
    files = [write(nem12("N1", "B1", B1="AA"), "a.csv"), write(nem12("N2", "E1", E1="AA"), "b.csv")]
    assert load(files).sum().to_dict() == {"N2": 6}
    assert "a.csv, which holds no imported electricity" in " ".join(notices)
    with pytest.raises(InputError, match=r'only "B1".*set value'):
        load(files[0])
    assert load(files[0], value="B1").sum().to_dict() == {"N1": 6}


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        (["A", "E52 11", "E52 11"], [1, 2]),
        (["A", "V", "E52"], [1, 2, 1]),
        (["A", "E52", "A"], [1, 2, 1, 2, 1, 2]),
        (["A", "E52 10", "A"], [1, 2, np.nan, np.nan, 1, 2]),
    ],
)
def test_forward_estimates_are_no_readings(load, days, expected):
    np.testing.assert_array_equal(load(nem12("N1", "E1", E1=days))["N1"], expected)


def test_a_file_of_forward_estimates_alone_adds_nothing(load, write):
    ahead = write(nem12("N1", "E1", E1=["E52 09"] * 3), "a.csv")
    assert load([ahead, write(nem12("N1", "E1", E1="A"), "b.csv")])["N1"].tolist() == [1, 2]


def entry(kind, address, body="", related=""):
    links = f'<link rel="self" href="{address}"/><link rel="related" href="{related}"/>'
    return f'<entry>{links}<content><{kind} xmlns="http://naesb.org/espi">{body}</{kind}></content></entry>'


def series(values, step=HOUR, duration=None, start=MIDNIGHT, timed=True, **fields):
    """The bodies of a ReadingType and of its IntervalBlock."""
    kind = "".join(f"<{key}>{value}</{key}>" for key, value in ({"uom": 72} | fields).items())
    span = "<duration>{}</duration><start>{}</start>".format
    block = f"<interval>{span(step * len(values), start)}</interval>"
    for i, value in enumerate(values):
        period = span(step if duration is None else duration, start + i * step)
        period = f"<timePeriod>{period}</timePeriod>" if timed else ""
        block += f"<IntervalReading>{period}<value>{1000 * value}</value></IntervalReading>"
    return kind, block


def feed(*channels, point="Customer/7/UsagePoint/1", service=0):
    entries = entry(
        "UsagePoint", point, f"<ServiceCategory><kind>{service}</kind></ServiceCategory>"
    )
    for number, (kind, block) in enumerate(channels):
        address = f"{point}/MeterReading/{number}"
        entries += entry("MeterReading", address, related=f"ReadingType/{number}")
        entries += entry("ReadingType", f"ReadingType/{number}", kind)
        entries += entry("IntervalBlock", f"{address}/IntervalBlock/1", block)
    return f'<feed xmlns="http://www.w3.org/2005/Atom">{entries}</feed>\n'


@pytest.mark.parametrize(
    "totals",
    [
        series([24] * 9, DAY),
        series([24] * 2, DAY, start=MIDNIGHT - 2 * DAY),
        series([2] * 30, 2 * HOUR),
    ],
)
def test_totals_are_left_out_also_where_no_shorter_reading_lies(load, totals):
    assert load(feed(series([1] * 48), totals))["1"].tolist() == [1] * 48


def test_readings_with_no_time_period_fill_their_block(load):
    text = feed(series([1, 2, 3], timed=False, intervalLength=HOUR))
    assert load(text).equals(load(feed(series([1, 2, 3]))))
    with pytest.raises(InputError, match="no start or duration"):
        load(feed(series([1, 2, 3], timed=False, intervalLength=900)))


@pytest.mark.parametrize(
    ("fields", "service"),
    [({"flowDirection": 19}, 0), ({"commodity": 7, "uom": 169}, 1), ({"commodity": 7}, 1), ({}, 1)],
)
def test_only_delivered_electricity_is_load(load, write, fields, service):
    other = feed(series([5, 5], **fields), point="UsagePoint/2", service=service)
    files = [write(feed(series([1, 2])), "a.xml"), write(other, "b.xml")]
    assert load(files).to_dict("list") == {"1": [1, 2]}


@pytest.mark.parametrize("beside", [(), (series([1, 1, 1], flowDirection=19),)])
def test_registers_of_instants_open_their_steps(load, beside):
    registers = series([10, 11, 18, 19], duration=0, accumulationBehaviour=1)
    found = load(feed(registers, *beside), cumulative=True)["1"].dropna()
    assert found.tolist() == [1, 7, 1]
    assert found.idxmax().hour == 1
    with pytest.raises(InputError, match="set cumulative = true"):
        load(feed(registers, *beside))


def test_customers_who_share_an_id_stay_apart(load, write):
    points = [f"Customer/{number}/UsagePoint/1" for number in (7, 8)]
    first = write(feed(series([1, 2]), point=points[0]), "a.xml")
    second = write(feed(series([3, 4]), point=points[1]), "b.xml")
    later = write(feed(series([5], start=MIDNIGHT + 2 * HOUR), point=points[0]), "c.xml")
    assert load([first, second]).to_dict("list") == {points[0]: [1, 2], points[1]: [3, 4]}
    assert load([first, later]).to_dict("list") == {"1": [1, 2, 5]}
    assert list(load(second, meter="address")) == [points[1]]
    assert load([first, second], meter="@file").to_dict("list") == {"a": [1, 2], "b": [3, 4]}
