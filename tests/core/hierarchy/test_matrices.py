import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from hplug_core import Hierarchy, InputError
from hplug_core.engine.reconciliation import Projection

SUMMING = pd.DataFrame(
    [[1, 1, 1], [1, 1, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
    index=["all", "A", "B", "a1", "a2", "b1"],
    columns=["a1", "a2", "b1"],
)
TAGS = {"top": ["all"], "middle": ["A", "B"], "bottom": ["a1", "a2", "b1"]}


@st.composite
def hierarchies(draw, shapes=("crossed", "nested", "side-by-side")):
    labels = st.lists(st.sampled_from("abc"), min_size=6, max_size=6)
    groups = draw(st.dictionaries(st.sampled_from("xyz"), labels, min_size=1))
    return Hierarchy.from_labels(groups, draw(st.sampled_from(shapes)))[0]


def projector(hierarchy, ids):
    summing = hierarchy.summing.toarray()[[hierarchy.ids.index(id_) for id_ in ids]]
    return summing @ np.linalg.pinv(summing)


def constraints(*sums):
    rows = [{parent: -1, **dict.fromkeys(children, 1)} for parent, children in sums]
    return pd.DataFrame(rows).fillna(0)


def test_levels_follow_depth_when_there_are_no_tags():
    hierarchy = Hierarchy.from_summing(SUMMING)
    assert hierarchy.ids == tuple(SUMMING.index)
    assert hierarchy.levels == ("total", "level 1", "level 1", "leaves", "leaves", "leaves")


@settings(max_examples=50)
@given(hierarchies(), st.integers(0, 99), st.booleans())
def test_a_summing_table_reads_the_same_in_any_order(hierarchy, seed, tagged):
    table, tags = hierarchy.to_frame(), hierarchy.tags() if tagged else None
    shuffled = table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    first, second = Hierarchy.from_summing(table, tags), Hierarchy.from_summing(shuffled, tags)
    assert (first.ids, first.levels) == (second.ids, second.levels)
    assert second.total == 0
    pd.testing.assert_frame_equal(
        second.to_frame().set_index("unique_id"), table.set_index("unique_id"), check_like=True
    )
    if tagged:
        assert dict(zip(second.ids, second.levels, strict=True)) == dict(
            zip(hierarchy.ids, hierarchy.levels, strict=True)
        )


def test_sparse_input_gives_what_a_table_gives():
    expected = Hierarchy.from_summing(SUMMING, TAGS).to_frame()
    matrix, ids = sparse.csc_matrix(SUMMING.to_numpy()), list(SUMMING.index)
    for hierarchy in (
        Hierarchy.from_summing(matrix, TAGS, ids=ids),
        Hierarchy.from_summing(matrix[::-1, ::-1], TAGS, ids=ids[::-1], leaves=["b1", "a2", "a1"]),
        Hierarchy.from_summing(SUMMING.astype(pd.SparseDtype(float, 0)), TAGS),
    ):
        pd.testing.assert_frame_equal(hierarchy.to_frame(), expected)


def test_separate_trees_have_no_total():
    assert Hierarchy.from_summing(SUMMING.drop("all")).total is None


@pytest.mark.parametrize("sign", [1, -1])
def test_parent_and_child_rows_give_back_the_tree(sign):
    rows = constraints(("all", "AB"), ("A", ["a1", "a2"]), ("B", ["b1"]))
    pd.testing.assert_frame_equal(
        Hierarchy.from_constraints(sign * rows).to_frame(),
        Hierarchy.from_summing(SUMMING).to_frame(),
    )


def test_the_redundant_row_of_a_crossed_hierarchy_is_harmless():
    rows = constraints(("T", "NS"), ("T", "AB"), ("N", "12"), ("S", "34"), ("A", "13"), ("B", "24"))
    hierarchy = Hierarchy.from_constraints(rows)
    assert hierarchy.ids == tuple("TABNS1234")
    assert hierarchy.summing[:2].toarray().tolist() == [[1, 1, 1, 1], [1, 0, 1, 0]]


def test_two_trees_that_share_only_their_total_keep_their_structure():
    rows = constraints(("T", "AB"), ("A", "ab"), ("T", "XY"), ("X", "xy"))
    hierarchy = Hierarchy.from_constraints(rows)
    pairs = {
        hierarchy.ids[c] + hierarchy.ids[p] for c, p in np.transpose(hierarchy.parents.nonzero())
    }
    assert pairs == {"AT", "BT", "aA", "bA", "XT", "YT", "xX", "yX"}
    assert hierarchy.ids[hierarchy.total] == "T"


@settings(max_examples=50)
@given(hierarchies(), st.integers(0, 99))
def test_any_mix_of_the_constraints_gives_the_same_coherent_space(hierarchy, seed):
    rows = hierarchy.constraints.toarray()
    random = np.random.default_rng(seed)
    mixed = random.normal(size=(len(rows) + 2, len(rows))) @ rows
    mixed *= 10.0 ** random.integers(-9, 12, (len(mixed), 1))
    rebuilt = Hierarchy.from_constraints(pd.DataFrame(mixed, columns=hierarchy.ids))
    ids = hierarchy.ids
    np.testing.assert_allclose(projector(rebuilt, ids), projector(hierarchy, ids), atol=1e-9)


@settings(max_examples=50)
@given(hierarchies(shapes=["crossed", "nested"]), st.integers(0, 99))
def test_a_hierarchys_own_constraints_give_back_its_sums(hierarchy, seed):
    rows = pd.DataFrame(hierarchy.constraints.toarray(), columns=hierarchy.ids)
    rebuilt = Hierarchy.from_constraints(rows.sample(frac=1, axis=1, random_state=seed))
    pd.testing.assert_frame_equal(
        rebuilt.to_frame().set_index("unique_id"),
        hierarchy.to_frame().set_index("unique_id"),
        check_like=True,
    )


def test_a_constraint_may_carry_weights():
    hierarchy = Hierarchy.from_constraints(pd.DataFrame([{"grid": -1, "a": 1.05, "b": 1.02}]))
    assert hierarchy.to_frame().iloc[0].tolist() == ["grid", 1.05, 1.02]
    assert hierarchy.total is None


def test_a_large_hierarchy_is_read_and_projected_without_a_dense_matrix():
    leaves = np.arange(30_000)
    built, _ = Hierarchy.from_labels({"a": leaves // 200, "b": leaves % 200})
    tracemalloc.start()
    hierarchy = Hierarchy.from_constraints(built.constraints, ids=built.ids)
    coherent = Projection().reconcile({}, hierarchy, np.ones((2, hierarchy.size)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert hierarchy.leaves == len(leaves)
    assert hierarchy.incoherence(coherent) < 1e-13
    assert peak < hierarchy.size**2 / 10
    with pytest.raises(InputError, match="too large"):
        hierarchy.to_frame()


@pytest.mark.parametrize(
    ("summing", "tags", "message"),
    [
        (SUMMING.reset_index(drop=True), None, 'needs a column "unique_id"'),
        (SUMMING.rename(index={"B": "A"}), None, 'more than one row for "A"'),
        (SUMMING.drop("a2"), None, 'no row for "a2"'),
        (SUMMING.rename(index={"A": "a1", "a1": "A"}), None, 'column for "a1", so the row'),
        (SUMMING.replace({"a2": {1: 2}}), None, 'holds 2 in row "all", column "a2"'),
        (SUMMING.replace({"a2": {0: np.nan}}), None, 'a blank in row "B", column "a2"'),
        (SUMMING.assign(b1="yes"), None, 'text in "b1"'),
        (SUMMING.reindex([*SUMMING.index, "C"], fill_value=0), None, 'no leaf to "C"'),
        (SUMMING[[]], None, "has no columns"),
        (sparse.eye_array(2), None, "2 rows, but ids gives 0 names"),
        (SUMMING, {**TAGS, "top": ["All"]}, 'Did you mean "all"'),
        (SUMMING, {**TAGS, "top": []}, 'no level to "all"'),
        (SUMMING, {**TAGS, "more": ["A"]}, 'both "middle" and "more"'),
    ],
)
def test_a_bad_summing_matrix_names_its_cause(summing, tags, message):
    with pytest.raises(InputError, match=message):
        Hierarchy.from_summing(summing, tags)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (constraints(("T", "ab"), ("T", "a")), '"b" is always 0'),
        (pd.DataFrame(np.eye(2), columns=["a", "b"]), '"a", "b" are always 0'),
        (pd.DataFrame([{"T": -1, "a": 1, "b": None}]), 'a blank in row 1, column "b"'),
        (pd.DataFrame([[-1, 1]], columns=["a", "a"]), 'more than one column for "a"'),
    ],
)
def test_a_bad_constraint_matrix_names_its_cause(rows, message):
    with pytest.raises(InputError, match=message):
        Hierarchy.from_constraints(rows)
