import tracemalloc
from collections import Counter

import attrs
import numpy as np
import pytest
from sklearn import decomposition
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

from hplug_clustering import NMF, Qualitative, Random, hplug_segmenters
from hplug_clustering.compression import BLOCK, Compressed, compress
from hplug_clustering.factorization import factorize
from hplug_core import InputError, Population, Segmenter, simulate
from hplug_core.runtime.notices import collect_notices
from hplug_core.runtime.workers import Workers, using


def population(load, **attributes):
    meters = tuple(f"m{i:05}" for i in range(len(load)))
    return Population(
        meters=meters,
        attributes={"meter": meters, **attributes},
        steps=load.shape[1],
        load=load.__getitem__,
    )


@pytest.fixture(scope="module")
def households():
    load = simulate(150, days=28).load.fillna(0).to_numpy(float).T
    load.flags.writeable = False
    return load


def test_the_segmenters_are_registered():
    assert hplug_segmenters() == {"random": Random, "qualitative": Qualitative, "nmf": NMF}
    made = [Random(2), Qualitative(("fuel", "tariff")), NMF(2)]
    assert [segmenter.name for segmenter in made] == ["random", "fuel+tariff", "nmf"]
    assert all(isinstance(segmenter, Segmenter) for segmenter in made)


@pytest.mark.parametrize(
    "make",
    [lambda: Random(0), lambda: NMF(2, rank=0), lambda: NMF(2, seed=-1), lambda: Qualitative(())],
)
def test_impossible_parameters_are_refused_by_name(make):
    with pytest.raises(ValueError, match=r"'(clusters|rank|seed|by)' must be"):
        make()


def test_random_labels_are_uniform_and_follow_the_seed():
    meters = population(np.zeros((4000, 1)))
    labels = Random(4).segment(meters)
    assert sorted(Counter(labels)) == ["1", "2", "3", "4"]
    assert all(abs(count - 1000) < 100 for count in Counter(labels).values())
    assert labels == Random(4).segment(meters)
    assert abs(adjusted_rand_score(labels, Random(4, seed=1).segment(meters))) < 0.01


def test_random_says_when_clusters_stay_empty():
    with collect_notices() as notices:
        assert Random(1000).segment(population(np.zeros((3, 1)))) == ["1", "2", "3"]
    assert "only 3 of its 1,000" in notices[0]


def test_blank_attributes_form_a_group():
    meters = population(np.zeros((3, 1)), region=["N", "", ""])
    assert Qualitative(("region",)).segment(meters) == ["N", "", ""]


def test_combinations_never_collide():
    values = ["", "a", "+", "a+", "+a", '"', '"a+"', "a+a"]
    first, second = zip(*((a, b) for a in values for b in values), strict=True)
    labels = Qualitative(("x", "y")).segment(population(np.zeros((64, 1)), x=first, y=second))
    assert len(set(labels)) == 64
    assert labels[9] == "a+a"


def test_a_missing_attribute_gets_a_suggestion():
    with pytest.raises(InputError, match='Did you mean "region"'):
        Qualitative(("regoin",)).segment(population(np.zeros((1, 1)), region=["N"]))


def test_nmf_groups_by_shape_not_size_and_numbers_the_largest_first():
    random = np.random.default_rng(0)
    kinds = random.permutation(np.repeat([0, 1, 2], [30, 20, 10]))
    load = random.gamma(1, size=(3, 200))[kinds] * random.gamma(20, size=(60, 200))
    labels = NMF(3, rank=3).segment(population(load * random.lognormal(0, 3, (60, 1))))
    assert labels == [str(kind + 1) for kind in kinds]


def test_nmf_reconstructs_as_well_as_scikit_learn(households):
    shapes = households / households.mean(axis=1, keepdims=True)
    weights, profiles = factorize(compress(population(households), 10, seed=0), 10)
    reference = decomposition.NMF(10, max_iter=2000, tol=1e-3, random_state=0).fit(shapes)
    assert min(weights.min(), profiles.min()) >= 0
    assert np.linalg.norm(shapes - weights @ profiles) < 1.005 * reference.reconstruction_err_


def test_nmf_labels_depend_on_neither_the_unit_nor_the_threads(households):
    with threadpool_limits(1), using(Workers(1)):
        expected = NMF(8).segment(population(households))
    assert len(set(expected)) == 8
    for unit in (1e-9, 1000, 1e12):
        with threadpool_limits(2), using(Workers(3)):
            assert NMF(8).segment(population(households * unit)) == expected


def test_nmf_counts_negative_readings_as_zero(households):
    load = households - 0.1
    assert NMF(4).segment(population(load)) == NMF(4).segment(population(load.clip(0)))


@pytest.mark.parametrize(
    ("load", "expected"),
    [
        ([[1, 2, 3], [3, 6, 9], [0.1, 0.2, 0.3], [5, 0, 1], [0, 0, 0]], "11123"),
        ([[0, 0], [0, 0]], "11"),
        ([[7, 7, 7], [2, 2, 2]], "11"),
        ([[1, 2, 3]], "1"),
    ],
)
def test_nmf_makes_do_with_few_distinct_meters_and_says_so(load, expected):
    with collect_notices() as notices:
        assert NMF(4).segment(population(np.array(load, float))) == list(expected)
    assert "not 10" in notices[0]
    assert "of the 4 clusters" in notices[1]


def test_nmf_streams_the_meters_twice_in_blocks():
    meters, steps, asked = 12 * BLOCK, 1000, []

    def load(positions):
        asked.append(len(positions))
        return 2 + np.sin(np.outer(1 + positions % 3, np.arange(steps)))

    streamed = attrs.evolve(population(np.zeros((meters, 1))), steps=steps, load=load)
    tracemalloc.start()
    labels = NMF(3, rank=3).segment(streamed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert labels == ["1", "2", "3"] * (meters // 3)
    assert (max(asked), sum(asked)) == (BLOCK, 2 * meters)
    assert peak < 8 * meters * steps / 2


def test_the_factors_of_a_matrix_of_low_rank_give_it_back():
    random = np.random.default_rng(0)
    load = random.random((20, 3)) @ random.random((3, 5000))
    left, strengths, right = np.linalg.svd(load, full_matrices=False)
    weights, profiles = factorize(Compressed(left[:, :3], strengths[:3], right[:3]), 3)
    assert np.abs(weights @ profiles - load).mean() < 0.01 * load.mean()
