"""A ledger of format 1 opens whole in every release."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from hplug_operations import Ledger, history, list_adjustments, refit, rollback
from mornings import Desk

FROZEN = Path(__file__).parents[1] / "data" / "ledger-1"


def test_it_gives_its_history_and_goes_on_through_an_issue_a_refit_and_a_rollback(tmp_path):
    desk = Desk(shutil.copytree(FROZEN, tmp_path / "copy") / "town.hplug")
    issued, expected = history(desk.state), pd.read_csv(FROZEN / "issued.csv")
    assert list(issued) == list(expected)
    np.testing.assert_allclose(issued["forecast"], expected["forecast"], rtol=1e-8)
    assert [each.reason for each in list_adjustments(desk.state)] == ["works"]
    assert desk.open().status().scored == "issued"

    desk.run([3])
    refit(desk.state)
    assert rollback(desk.state).kind == "refit"
    assert Ledger(desk.state).issues()["model"].tolist() == [1, 1, 1]
