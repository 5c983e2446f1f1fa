"""The same work on partitions, in memory, on disk and on a cluster."""

from operator import add

import numpy as np
import pytest

from hplug_core.runtime import partitions
from hplug_core.runtime.partitions import Partitions
from hplug_core.runtime.workers import open_workers


@pytest.mark.parametrize("place", ["in memory", "on disk", "on a cluster"])
def test_values_are_kept_viewed_and_mapped_alike_everywhere(place, request, monkeypatch):
    if place == "on disk":
        monkeypatch.setattr(partitions, "MOST_IN_MEMORY", 0)
    scheduler = request.getfixturevalue("client") if place == "on a cluster" else None
    with open_workers(1, scheduler):
        numbers = Partitions.on_workers([np.array([7, 8]), np.array([9, 14])])
        quotients, remainders = numbers.map_and_keep(divmod, [2, 5])
        np.testing.assert_array_equal(list(remainders), [[1, 0], [4, 4]])
        shifted = quotients.view(add, numbers.shared(100))
        sums = shifted.kept().map(add, quotients.parts)
        np.testing.assert_array_equal(list(sums), [[106, 108], [102, 104]])
        np.testing.assert_array_equal(list(quotients.values()), [[3, 4], [1, 2]])
