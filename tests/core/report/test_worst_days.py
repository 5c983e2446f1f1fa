import pandas as pd

import town
from hplug_core import backtest


def test_a_worst_day_shows_its_weather_and_that_it_was_a_holiday(tmp_path):
    load = town.load()
    load.loc["2021-11-03"] *= 0.7
    data = {"load": load, "holidays": pd.DataFrame({"date": ["2021-11-03"]})}
    backtest(town.study(data)).write(tmp_path)
    table = (tmp_path / "report.html").read_text("utf-8").partition('id="worst"')[2]
    worst = table.partition("<tbody>")[2].partition("</tr>")[0]
    temperature = town.weather().loc["2021-11-03", "temperature"]
    assert all(text in worst for text in ("Wed 2021-11-03", "holiday"))
    assert f"{temperature.min():.0f} to {temperature.max():.0f}" in worst
