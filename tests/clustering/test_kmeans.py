import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from hplug_clustering import kmeans as module
from hplug_clustering.kmeans import kmeans
from hplug_core.runtime.workers import Workers, using


@pytest.mark.parametrize("seed", range(20))
def test_the_clusters_are_those_of_scikit_learn(seed):
    random = np.random.default_rng(seed)
    points = random.gamma(1, size=(random.integers(30, 400), random.integers(1, 11)))
    clusters = int(random.integers(1, 25))
    expected = KMeans(clusters, n_init=10, random_state=seed).fit_predict(points)
    assert adjusted_rand_score(kmeans(points, clusters, seed), expected) == 1


def test_the_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(module, "_POINTS_FOR_THREADS", 0)
    points = np.random.default_rng(0).gamma(1, size=(2000, 3))
    with using(Workers(1)):
        alone = kmeans(points, 8, 0)
    with using(Workers(3)):
        assert (kmeans(points, 8, 0) == alone).all()


def test_a_centre_that_no_point_chooses_moves_to_the_remotest(monkeypatch):
    monkeypatch.setattr(module, "_seeds", lambda points, *_: points[[0, 0, 3]])
    labels = kmeans(np.array([[0.0], [1], [30], [100], [101]]), 3, 0)
    assert adjusted_rand_score(labels, [0, 0, 1, 2, 2]) == 1
