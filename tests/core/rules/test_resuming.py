"""A mixture that is updated, saved and loaded equals that of all the rows at once."""

from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest

from hplug_aggregators import MLPol
from hplug_core import InputError, Mixture, mix
from hplug_core.rules.saving import JSON_NAME
from hplug_core.runtime.archive import read_archive, write_archive
from hplug_core.state.file import check_state_path

RELEASED = Path(__file__).parents[2] / "data" / "mixture-1"
RANDOM = np.random.default_rng(0)
HOURS = pd.date_range("2024-03-30", periods=40, freq="h", tz="Europe/Paris", name="ds")
Y = pd.Series(100 + RANDOM.normal(size=40), HOURS).mask(HOURS.hour == 7)
NOISE = RANDOM.normal([0.5, -1, 2], 0.5, size=(40, 3))
EXPERTS = pd.DataFrame(Y.fillna(100).to_numpy()[:, None] + NOISE, HOURS, [0, 1, "forest"])
AWAKE = pd.DataFrame(RANDOM.choice([0, 0.3, 1], (40, 3)), HOURS, EXPERTS.columns)


@attrs.frozen(kw_only=True)
class Own(MLPol):
    pass


def cubic(forecast, y):
    return np.abs(forecast - y) ** 3


def assert_same(found, expected):
    for name in "weights", "calibration", "experts", "awake":
        pair = getattr(found, name), getattr(expected, name)
        pd.testing.assert_frame_equal(*pair, check_exact=True, check_freq=False)
    for name in "forecasts", "next_weights", "y":
        pair = getattr(found, name), getattr(expected, name)
        pd.testing.assert_series_equal(*pair, check_exact=True, check_freq=False)


@pytest.mark.parametrize(
    ("options", "awake"),
    [
        ({"rule": "boa", "radius": 2}, AWAKE),
        ({"rule": "ewa", "rate": [1e-4, 1e-3], "extend": True, "delay": 3}, None),
        ({"rule": "ridge", "delay": 2}, None),
    ],
    ids=["boa", "ewa", "ridge"],
)
def test_rows_that_come_before_their_targets_give_the_same_mixture(options, awake, tmp_path):
    def part(rows):
        return {"experts": EXPERTS[rows], "awake": None if awake is None else awake[rows]}

    result = mix(y=Y[:1] * np.nan, **part(slice(1)), **options)
    for start, stop in (1, 2), (2, 9), (9, 25), (25, 40):
        result.save(tmp_path / "mixture")
        result = Mixture.load(tmp_path / "mixture").update(y=Y[:start], **part(slice(start, stop)))
    assert_same(result.update(y=Y[25:]), mix(EXPERTS, Y, awake=awake, **options))


def test_an_update_learns_only_the_new_rows_and_leaves_the_old_mixture_alone():
    learned = []

    class Counting(MLPol):
        def update(self, state, x, y):
            learned.extend(y)
            super().update(state, x, y)

    old = mix(EXPERTS[:35], Y, Counting)
    learned.clear()
    new = old.update(EXPERTS[35:], Y[35:])
    assert learned == Y[34:].tolist()
    assert_same(old.update(EXPERTS[30:].iloc[::-1, ::-1].tz_convert("UTC"), Y), new)


def test_a_late_or_revised_target_and_a_late_row_are_taken_in():
    whole = mix(EXPERTS, Y)
    assert_same(mix(EXPERTS, Y.drop(HOURS[3])).update(y=Y[3:4]), whole)
    assert_same(mix(EXPERTS, Y.mask(HOURS.hour == 3, 0)).update(y=Y), whole)
    assert_same(mix(EXPERTS.drop(HOURS[3]), Y).update(EXPERTS[3:4], Y), whole)


def test_a_grid_takes_its_size_from_a_row_that_comes_later():
    experts = EXPERTS.mul(HOURS[4] < HOURS, axis=0)
    assert_same(mix(experts[:3], Y, "ridge").update(experts[3:], Y), mix(experts, Y, "ridge"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"experts": EXPERTS[20:].drop(columns="forest")}, 'only one has "forest"'),
        ({"experts": EXPERTS[20:].set_axis(HOURS[:20])}, "changes rows that have been observed"),
        ({"experts": EXPERTS[20:].tz_localize(None)}, "same kind of index"),
        ({"experts": EXPERTS[20:].reset_index(drop=True)}, "same kind of index"),
        ({"y": Y[20:]}, "shares no index label"),
        ({"awake": AWAKE}, "Give both"),
    ],
)
def test_a_bad_update_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        mix(EXPERTS[:20], Y).update(**given)


def test_a_file_holds_no_code_so_an_own_rule_and_loss_are_given_again(tmp_path):
    (result := mix(EXPERTS, Y, Own, loss=cubic)).save(path := tmp_path / "mixture")
    assert_same(Mixture.load(path, rule=Own, loss=cubic), result)
    with pytest.raises(InputError, match="Pass its class as rule="):
        Mixture.load(path, loss=cubic)
    with pytest.raises(InputError, match='this mixture had "loss"'):
        Mixture.load(path, rule=Own)


def test_a_missing_or_damaged_file_is_explained(tmp_path):
    with pytest.raises(InputError, match="cannot be opened"):
        Mixture.load(path := tmp_path / "mixture.npz")
    mix(EXPERTS, Y).save(path)
    whole, saved = path.read_bytes(), read_archive(path, JSON_NAME)
    saved["tracks"][0][2]["regret"] = np.zeros((1, 2))
    with path.open("wb") as file:
        write_archive(saved, file, JSON_NAME)
    released = (RELEASED / "awake.npz").read_bytes()
    np.savez(tmp_path / "arrays.npz", y=np.ones(3))
    np.save(tmp_path / "array.npy", np.ones(3))
    others = [file.read_bytes() for file in tmp_path.iterdir()]
    flipped = released.replace(b"boa", b"ewa")
    for content in *others, whole[:-99], released[:-99], flipped, b"y", b"":
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"not written by Mixture\.save, or is damaged"):
            Mixture.load(path)


def test_a_mixture_that_cannot_be_saved_leaves_the_old_file(tmp_path):
    mix(EXPERTS, Y).save(path := tmp_path / "mixture")
    with pytest.raises(InputError, match="cannot be saved: frozenset is not"):
        mix(EXPERTS.rename(columns={0: frozenset()}), Y).save(path)
    assert_same(Mixture.load(path), mix(EXPERTS, Y))


def test_a_mixture_and_a_state_are_not_taken_for_each_other(tmp_path):
    mix(EXPERTS, Y).save(tmp_path / "mixture")
    with pytest.raises(InputError, match="not a state file"):
        check_state_path(tmp_path / "mixture")
    with pytest.raises(InputError, match=r"not written by Mixture\.save"):
        Mixture.load(RELEASED.parent / "format-1" / "paper.hplug")


@pytest.mark.parametrize("name", ["awake", "grown", "own-grid", "own-loss"])
def test_a_released_mixture_opens_whole_and_goes_on_with_its_numbers(name, tmp_path):
    rows = pd.read_csv(RELEASED / "rows.csv", index_col="ds")
    rows.index = pd.to_datetime(rows.index, utc=True).tz_convert("Europe/Paris")
    experts, awake, functions = rows[["gam", "ar", "forest"]], None, {}
    if name == "awake":
        awake = rows.filter(like="awake").set_axis(experts.columns, axis=1)
        experts = experts.where(awake > 0)
    if name == "own-loss":
        experts = experts.set_axis(pd.Index([("a", 1), ("a", 2), ("b", 1)]), axis=1)
        functions = {"loss": cubic}

    opened = Mixture.load(RELEASED / f"{name}.npz", **functions)
    pd.testing.assert_frame_equal(opened.experts, experts[:24], check_index_type=False)
    np.testing.assert_array_equal(opened.y, [*rows.y[:22], np.nan, np.nan])
    opened.save(tmp_path / "again")
    assert_same(Mixture.load(tmp_path / "again", **functions), opened)

    whole = opened.update(experts[24:], rows.y, awake=None if awake is None else awake[24:])
    numbers = np.column_stack([whole.forecasts, whole.weights, whole.calibration])
    np.testing.assert_allclose(numbers, pd.read_csv(RELEASED / f"{name}.csv"), rtol=1e-7, atol=1e-9)
