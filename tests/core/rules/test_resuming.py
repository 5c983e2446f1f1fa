"""A mixture that is updated, saved and loaded equals that of all the rows at once."""

import attrs
import numpy as np
import pandas as pd
import pytest

from hplug_aggregators import MLPol
from hplug_core import InputError, Mixture, mix

RANDOM = np.random.default_rng(0)
HOURS = pd.date_range("2024-03-30", periods=40, freq="h", tz="Europe/Paris", name="ds")
Y = pd.Series(100 + RANDOM.normal(size=40), HOURS).mask(HOURS.hour == 7)
NOISE = RANDOM.normal([0.5, -1, 2], 0.5, size=(40, 3))
EXPERTS = pd.DataFrame(Y.fillna(100).to_numpy()[:, None] + NOISE, HOURS, [0, 1, "forest"])
AWAKE = pd.DataFrame(RANDOM.choice([0, 0.3, 1], (40, 3)), HOURS, EXPERTS.columns)


@attrs.frozen(kw_only=True)
class Own(MLPol):
    pass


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
    def cubic(forecast, y):
        return np.abs(forecast - y) ** 3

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
    whole, arrays = path.read_bytes(), dict(np.load(path))
    np.savez(path, **arrays | {"state 0 regret": np.zeros((1, 2))})
    np.save(tmp_path / "array.npy", np.ones(3))
    for content in path.read_bytes(), (tmp_path / "array.npy").read_bytes(), whole[:-99], b"y", b"":
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"not written by Mixture\.save, or is damaged"):
            Mixture.load(path)
