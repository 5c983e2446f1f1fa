import itertools

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hplug_core import Hierarchy, InputError

SHAPES = ["crossed", "nested", "side-by-side"]
GROUPS = {"region": ["N", "N", "S", "S", "S"], "kind": ["a", "b", "a", "b", "c"]}
AWKWARD = st.sampled_from(
    ["", " ", "a", "a/b", "b", "total", "a=b", '"', '""', "=1", "a/b=a", "\\"]
)


@st.composite
def labelled(draw):
    meters = draw(st.integers(1, 10))
    labels = st.lists(AWKWARD, min_size=meters, max_size=meters)
    return draw(st.dictionaries(AWKWARD, labels, min_size=1, max_size=3))


def parents_of(hierarchy, id_):
    row = hierarchy.parents[[hierarchy.ids.index(id_)]]
    return {hierarchy.ids[node] for node in row.indices}


def test_crossing_gives_every_subset_and_only_the_cells_that_occur():
    hierarchy, membership = Hierarchy.from_labels(GROUPS)
    assert hierarchy.ids == (
        *("total", "region=N", "region=S", "kind=a", "kind=b", "kind=c"),
        *("region=N/kind=a", "region=N/kind=b"),
        *("region=S/kind=a", "region=S/kind=b", "region=S/kind=c"),
    )
    assert hierarchy.levels == ("total", *["region"] * 2, *["kind"] * 3, *["region/kind"] * 5)
    assert (hierarchy.labels[0], hierarchy.labels[-1]) == ((), ("S", "c"))
    assert (hierarchy.size, hierarchy.leaves, hierarchy.total) == (11, 5, 0)
    assert membership.toarray()[3].tolist() == [1, 0, 1, 0, 0]
    assert parents_of(hierarchy, "region=S/kind=a") == {"region=S", "kind=a"}
    assert parents_of(hierarchy, "total") == set()


def test_nesting_keeps_a_parent_apart_from_its_only_child():
    hierarchy, _ = Hierarchy.from_labels({"a": ["x", "y", "y"], "b": ["x", "x", "y"]}, "nested")
    assert hierarchy.ids == ("total", "a=x", "a=y", "a=x/b=x", "a=y/b=x", "a=y/b=y")
    assert parents_of(hierarchy, "a=x/b=x") == {"a=x"}
    assert parents_of(hierarchy, "a=x") == {"total"}


def test_side_by_side_partitions_share_only_the_total():
    hierarchy, _ = Hierarchy.from_labels({**GROUPS, "fuel": list("eegge")}, "side-by-side")
    assert {level: len(ids) for level, ids in hierarchy.tags().items()} == {
        "total": 1,
        "region": 2,
        "kind": 3,
        "fuel": 2,
    }
    assert hierarchy.constraints.shape == (3, 8)
    assert all(parents_of(hierarchy, id_) == {"total"} for id_ in hierarchy.ids[1:])


@given(labelled(), st.sampled_from(SHAPES))
def test_the_sums_of_the_meters_are_exactly_the_coherent_values(groups, shape):
    hierarchy, membership = Hierarchy.from_labels(groups, shape)
    members = membership.toarray()
    assert not (hierarchy.constraints @ members).any()
    assert np.array_equal(hierarchy.bottom_up(members.T), members.T)
    assert np.linalg.matrix_rank(hierarchy.constraints.toarray()) + hierarchy.leaves == len(members)
    assert members[hierarchy.total].all()
    for ids in hierarchy.tags().values():
        assert (members[np.isin(hierarchy.ids, ids)].sum(axis=0) == 1).all()
    child, parent = hierarchy.parents.nonzero()
    assert (members[child] <= members[parent]).all()
    assert set(child) == set(range(hierarchy.size)) - {hierarchy.total}


@given(labelled(), st.sampled_from(SHAPES))
def test_awkward_names_keep_their_identity_and_are_never_formulas(groups, shape):
    hierarchy, _ = Hierarchy.from_labels(groups, shape)
    assert len(set(zip(hierarchy.levels, hierarchy.labels, strict=True))) == hierarchy.size
    assert hierarchy.levels.count("total") == 1
    assert all(id_[0].isalpha() or id_[0] == '"' for id_ in hierarchy.ids)


def test_a_label_cannot_imitate_a_deeper_node():
    hierarchy, _ = Hierarchy.from_labels({"a": ["x/b=y", "x", ""], "b": ["z", "y", "y"]}, "nested")
    assert {'a="x/b=y"', "a=x/b=y", 'a=""'} <= set(hierarchy.ids)


@given(labelled(), st.sampled_from(SHAPES), st.randoms())
def test_the_order_of_the_meters_does_not_matter(groups, shape, random):
    first, membership = Hierarchy.from_labels(groups, shape)
    order = random.sample(range(membership.shape[1]), membership.shape[1])
    shuffled = {name: [labels[i] for i in order] for name, labels in groups.items()}
    second, moved = Hierarchy.from_labels(shuffled, shape)
    assert first.ids == second.ids
    assert np.array_equal(first.summing.toarray(), second.summing.toarray())
    assert np.array_equal(membership.toarray()[:, order], moved.toarray())


def test_numbers_in_labels_sort_by_value():
    hierarchy, _ = Hierarchy.from_labels({"k": ["F10", "f9", "10", "9", "09"]})
    assert [label for (label,) in hierarchy.labels[1:]] == ["09", "9", "10", "f9", "F10"]


def test_unused_combinations_cost_nothing():
    labels = pd.Categorical([str(i) for i in range(300)], [str(i) for i in range(10_000)])
    hierarchy, _ = Hierarchy.from_labels({f"k{i}": labels for i in range(10)}, "nested")
    assert hierarchy.size == 1 + 10 * 300


def test_listed_levels_that_leave_out_the_cells_get_them_as_leaves():
    hierarchy, _ = Hierarchy.from_labels(GROUPS, levels=[["kind"], ["region"]])
    assert list(hierarchy.tags()) == ["total", "kind", "region", "region/kind"]


def test_tourism_has_the_sums_that_hierarchicalforecast_builds(shared):
    aggregate = pytest.importorskip("hierarchicalforecast.utils").aggregate
    meters = pd.read_csv(shared / "data/tourism/meters.csv").assign(all="all", ds=1, y=1.0)
    places = [[], ["state"], ["zone"], ["region"]]
    levels = [[*place, *purpose] for purpose, place in itertools.product([[], ["purpose"]], places)]
    groups = {name: meters[name] for name in ("state", "zone", "region", "purpose")}
    from_labels, _ = Hierarchy.from_labels(groups, levels=levels)
    spec = [["all", *level] for level in levels[:-1]] + [["all", *groups]]
    from_peer = Hierarchy.from_summing(*aggregate(meters, spec)[1:])
    assert (from_labels.size, from_labels.leaves) == (555, 304)
    assert sorted(from_labels.summing.toarray().tolist()) == sorted(
        from_peer.summing.toarray().tolist()
    )


def test_incoherence_is_relative_and_skips_missing_values():
    hierarchy, _ = Hierarchy.from_labels({"k": ["a", "b"]})
    values = np.array([[4.0, 1, 2], [np.nan, 1, 1]])
    assert hierarchy.incoherence(values) == hierarchy.incoherence(values * 2.0**-40) == 0.25
    assert hierarchy.incoherence(np.zeros((2, 3))) == hierarchy.incoherence(values[:0]) == 0


def test_saved_fields_are_checked_when_they_come_back():
    hierarchy, _ = Hierarchy.from_labels(GROUPS)
    assert Hierarchy(**attrs.asdict(hierarchy, recurse=False)).ids == hierarchy.ids
    with pytest.raises(InputError, match="end with the leaves"):
        attrs.evolve(hierarchy, summing=hierarchy.summing[::-1])
    with pytest.raises(InputError, match="must be unique"):
        attrs.evolve(hierarchy, ids=("x",) * hierarchy.size)


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ({}, {}, "at least one segmentation"),
        ({"a": []}, {}, "at least one meter"),
        ({"a": ["x"], "b": ["x", "y"]}, {}, '"a" has 1 label, "b" has 2 labels'),
        (GROUPS, {"shape": "nest"}, 'Did you mean "nested"'),
        (GROUPS, {"levels": [["regions"]]}, 'Did you mean "region"'),
        (GROUPS, {"levels": [["region", "kind"], ["kind", "region"]]}, "twice"),
        (GROUPS, {"levels": [[]]}, "names no segmentation"),
        (GROUPS, {"levels": [["kind"]], "shape": "side-by-side"}, "Drop levels"),
        ({str(i): ["x"] for i in range(20)}, {}, "1,048,576 levels"),
    ],
)
def test_a_bad_request_names_its_cause(groups, options, message):
    with pytest.raises(InputError, match=message):
        Hierarchy.from_labels(groups, **options)
