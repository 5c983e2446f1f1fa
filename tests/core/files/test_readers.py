import gzip

import attrs
import numpy as np
import pandas as pd
import pytest

from hplug_core import InputError, PluginError, Registry, hookimpl, inspect_load


def channel(suffix, unit="kWh", site="NMI0000001", minutes=720, listed="E1B1"):
    return f"200,{site},{listed},1,{suffix},N1,S1,{unit},{minutes},\n"


def day(date, *values, flag="A", updated="20240110000000"):
    return f"300,202401{date:02},{','.join(map(str, values))},{flag},,,{updated},\n"


def nem12(*records):
    return "100,NEM12,202401100000,A,B\n" + "".join(records) + "900\n"


def test_nem12_sums_the_import_channels_in_kwh(load, notices):
    text = nem12(
        channel("E1", listed="E1E2B1"),
        *(day(1, 1, 2), day(2, 0, 4, flag="V"), "400,1,1,N,,\n400,2,2,S14,9,\n"),
        *(day(3, 5, 6), channel("E2", "WH"), day(1, 500, 250), day(2, 0, 0)),
        *(channel("B1"), day(1, 7, 8), "500,O,S01,20240103000000,\n"),
    )
    np.testing.assert_array_equal(load(text)["NMI0000001"], [1.5, 2.25, np.nan, 4, np.nan, np.nan])
    assert load(gzip.compress(text.encode()), value="b1")["NMI0000001"][:2].tolist() == [7, 8]
    assert "kept 1 reading marked as estimates" in " ".join(notices)


@pytest.mark.parametrize(
    ("site", "zone", "first"),
    [("NMI0000001", "Sydney", "01:00:00+11:00"), ("8001000001", "Perth", "00:00:00+08:00")],
)
def test_nem12_keeps_market_time_in_summer(load, site, zone, first):
    text = channel("E1", site=site) + day(1, 1, 2)
    assert str(load(text, timezone=f"Australia/{zone}").index[0]) == f"2024-01-01 {first}"


def test_nem12_tells_of_an_import_channel_in_no_unit_of_energy(load, notices):
    load(nem12(channel("E1"), day(1, 1, 2), channel("E1", "", "NMI0000002"), day(1, 3, 4)))
    assert 'channel E1 of "NMI0000002" is in ""' in " ".join(notices)


def test_nem12_does_not_trust_numbers_that_a_spreadsheet_has_rounded(load):
    with pytest.raises(InputError, match="rounded an NMI"):
        load(nem12(channel("E1", site="4.1E+09"), day(1, 1, 2)))
    estimated = day(1, 1, 2, flag="E52", updated="2.02401E+13")
    assert load(nem12(channel("E1"), estimated, day(2, 3, 4))).sum().item() == 10


@pytest.mark.parametrize(("mark", "decimal"), [(";", ","), ("\t", "."), (", ", ".")])
def test_nem12_may_have_been_saved_from_a_spreadsheet(load, mark, decimal):
    text = nem12(channel("E1"), day(1, 1.5, 2)).replace(",", mark).replace(".", decimal)
    for top in ("", f"sep={mark[0]}\n"):
        assert load(top + text)["NMI0000001"].tolist() == [1.5, 2]


def test_the_latest_version_of_a_nem12_day_stands(load):
    revised = day(1, 3, 4, updated="20240111000000")
    assert load(nem12(channel("E1"), revised, day(1, 1, 2)))["NMI0000001"].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nem12(channel("E1"), day(1, 1, 2, 3)), "line 3 .* has 2 readings"),
        (nem12(channel("E1"), day(1, 1)), "line 3"),
        (nem12(day(1, 1, 2)), "line 2"),
        (nem12(channel("E1"), day(1, 1, 2), day(1, 1, 3)), "same update time"),
        (nem12(), "no 300 records"),
        (nem12().replace("NEM12", "NEM13"), "Ask for NEM12"),
    ],
)
def test_faulty_nem12_is_refused(load, text, message):
    with pytest.raises(InputError, match=f"load.csv: .*{message}"):
        load(text)


def entry(kind, address, body="", related=()):
    links = [("self", address), *(("related", link) for link in related)]
    head = "".join(f'<link rel="{rel}" href="{href}"/>' for rel, href in links)
    return f'<entry>{head}<content><{kind} xmlns="http://naesb.org/espi">{body}</{kind}></content></entry>'


def meter_reading(point, number, kind, seconds, values):
    address = f"UsagePoint/{point}/MeterReading/{number}"
    readings = "".join(
        f"<IntervalReading><timePeriod><duration>{seconds}</duration>"
        f"<start>{1704067200 + i * seconds}</start></timePeriod><value>{value}</value>"
        "</IntervalReading>"
        for i, value in enumerate(values)
    )
    block = entry("IntervalBlock", f"{address}/IntervalBlock/1", readings)
    return block + entry("MeterReading", address, related=[f"ReadingType/{kind}"])


@pytest.fixture
def green_button():
    kind = "<flowDirection>{}</flowDirection><powerOfTenMultiplier>{}</powerOfTenMultiplier>"
    entries = [
        *(entry("UsagePoint", f"UsagePoint/{point}") for point in ("01", "02")),
        *(
            entry("ReadingType", f"ReadingType/{name}", f"{kind.format(*fields)}<uom>72</uom>")
            for name, fields in {"in": (1, 0), "milli": (1, -3), "out": (19, 0)}.items()
        ),
        meter_reading("01", 1, "in", 3600, [500, 1500]),
        meter_reading("01", 2, "in", 86400, [2000]),
        meter_reading("01", 3, "out", 3600, [100, 200]),
        meter_reading("02", 1, "milli", 3600, [3_000_000, 4_000_000]),
    ]
    return f'<?xml version="1.0"?>\n<feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>'


def test_green_button_follows_links_units_and_directions(load, green_button, notices):
    frame = load(green_button, timezone="America/New_York")
    assert frame.to_dict("list") == {"01": [0.5, 1.5], "02": [3, 4]}
    assert str(frame.index[0]) == "2023-12-31 19:00:00-05:00"
    assert "left out 1 total" in notices[0]
    assert load(green_button, value="reverse kWh")["01"].tolist() == [0.1, 0.2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</feed>", "", "cut short"),
        ('related" href="ReadingType/out', 'related" href="x', "which ReadingType"),
        ("<value>500", "<value>five", "IntervalReading is wrong"),
        ("duration>", "span>", "no start or duration"),
    ],
)
def test_faulty_green_button_is_refused(load, green_button, old, new, message):
    with pytest.raises(InputError, match=message):
        load(green_button.replace(old, new))


@attrs.frozen
class Tally:
    def recognizes(self, start):
        return start.startswith(b"TALLY")

    def read(self, stream):
        values = list(map(int, stream.read().split()[1:]))
        return pd.DataFrame({"a": values}, pd.date_range("2021-01-01", periods=len(values)))


def offering(**readers):
    class Plugin:
        @hookimpl
        def hplug_readers(self):
            return readers

    registry = Registry(discover=False)
    registry.register(Plugin(), "tallies")
    return registry


def test_a_third_party_adds_a_format_and_answers_for_it(write):
    found = inspect_load(write("TALLY 1 2 4"), registry=offering(tally=Tally)).to_dict()
    assert (found["sum"], found["read_as"]["format"]) == (7, "tally")
    with pytest.raises(PluginError, match=r'reader "tally" \(from tallies\) failed'):
        inspect_load(write("TALLY x"), registry=offering(tally=Tally))
    with pytest.raises(PluginError, match="both recognize"):
        inspect_load(write("TALLY 1 2"), registry=offering(a=Tally, b=type("B", (Tally,), {})))
