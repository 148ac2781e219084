import itertools
import math

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import bayesrel as br
from bayesrel.systems import System, msr


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("negations", [False, True])
def test_vectors_and_sets_agree_with_enumeration(random_system, seed, negations):
    system, states, fails, _ = random_system(seed, negations)
    assert system.event_vector(range(states.shape[1])).tolist() == fails.tolist()
    for sets, wanted in (
        (system.disjoint_cut_sets(), fails),
        (system.disjoint_link_sets(), ~fails),
    ):
        held = [sum(all(state[k] == v for k, v in s.items()) for s in sets) for state in states]
        assert held == wanted.tolist()
    cuts = {frozenset(np.flatnonzero(state).tolist()) for state in states[fails]}
    links = {frozenset(np.flatnonzero(~state).tolist()) for state in states[~fails]}
    if all(cut | {k} in cuts for cut in cuts for k in range(states.shape[1])):
        for found, sets in ((system.minimal_cut_sets(), cuts), (system.minimal_link_sets(), links)):
            assert set(map(frozenset, found)) == {a for a in sets if not any(b < a for b in sets)}
    else:
        with pytest.raises(br.InputError, match="no minimal sets"):
            system.minimal_cut_sets()


def test_each_way_of_writing_a_system_gives_the_same_one():
    ways = [
        System("A and B or A and C or B and C"),
        System("not (not A and not B or not C and not (A and B))"),
        System.k_of_n(["A", "B", "C"], failing=2),
        System.k_of_n(["A", "B", "C"], working=2),
        System.from_cut_sets([["A", "B"], ["A", "C"], ["B", "C"], ["A", "B", "C"]]),
        System.from_link_sets([["A", "B"], ["A", "C"], ["B", "C"]]),
    ]
    assert {tuple(way.minimal_cut_sets()) for way in ways} == {(("A", "B"), ("A", "C"), ("B", "C"))}
    assert ways[0].fails(["A", "C"]) and not ways[0].fails("B")
    assert System("1 or `a b`").components == (1, "a b")


def test_a_large_k_of_n_is_binomial():
    system = System.k_of_n(range(120), working=100)
    found = msr(system, pf=dict.fromkeys(range(120), 0.01))
    assert found.pf == pytest.approx(stats.binom.sf(20, 120, 0.01), rel=1e-9)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("directed", [False, True])
def test_a_graph_fails_when_networkx_finds_no_path(seed, directed):
    graph = nx.gnm_random_graph(5, 6, seed=seed, directed=directed)
    nx.add_path(graph, range(5))
    system = System.from_graph(graph, 0, [3, 4], nodes=[2])
    for failed in itertools.chain(
        *(itertools.combinations(system.components, k) for k in range(4))
    ):
        left = graph.copy()
        left.remove_edges_from([(a, b) for a, b in graph.edges if f"{a}-{b}" in failed])
        left.remove_nodes_from([2] if 2 in failed else [])
        assert system.fails(failed) != (nx.has_path(left, 0, 3) and nx.has_path(left, 0, 4))
    assert all(map(system.fails, system.minimal_cut_sets()))


def test_the_bridge_network_has_its_polynomial():
    system = System.from_graph(nx.Graph(["sa", "sb", "ab", "at", "bt"]), "s", "t")
    q = 1e-5
    found = msr(system, pf=dict.fromkeys(system.components, q))
    assert found.pf == pytest.approx(2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5, rel=1e-9)


def test_a_grid_is_connected_as_often_as_it_has_spanning_trees():
    system, p = System.from_graph(nx.grid_2d_graph(4, 4), (0, 0)), 1e-6
    found = msr(system, pf=dict.fromkeys(system.components, 1 - p))
    assert stats.norm.cdf(found.beta) == pytest.approx(100_352 * p**15, rel=1e-4)


def test_what_needs_every_state_is_refused_at_once():
    system, known = System.series(range(40)), {(k,): 0.01 for k in range(40)}
    for act, instead in (
        (system.event_vector, "msr"),
        (lambda: br.systems.lp_bounds(system, known), "super_components"),
        (lambda: br.systems.inclusion_exclusion(system, known), "msr"),
        (lambda: msr(system, pf=dict.fromkeys(range(40), 0.1)).probability_vector, "probability"),
    ):
        with pytest.raises(br.InputError, match=rf"2\^40 states.*the limit is.*Use {instead}"):
            act()
    with pytest.raises(br.InputError, match="monte_carlo"):
        br.systems.multi_state(system, {k: {0: 0.5, 1: 0.5} for k in range(40)})
    assert msr(system, pf=dict.fromkeys(range(40), 0.01)).pf == pytest.approx(1 - 0.99**40)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: System("A + B"), "only names"),
        (lambda: System.series("AB"), "a list"),
        (lambda: System.from_cut_sets(["A", "B"]), "each cut set"),
        (lambda: System.from_cut_sets([["A"], []]), "at least one"),
        (lambda: System.k_of_n(["A", "B"], failing=3), "at most"),
        (lambda: System("A") or System("B"), "&, | and ~"),
        (lambda: System.from_graph(nx.Graph(["ab", "cd"]), "a", "d"), "no path"),
        (lambda: msr(System("Aa or B"), pf={"aa": 0.1, "B": 0.1}), "did you mean 'aa'"),
        (lambda: msr(System("A"), pf={"A": 1.2}), "from 0 to 1"),
        (lambda: msr(System("A"), beta={"A": math.nan}), "a number"),
        (
            lambda: msr(System("A"), pf={"A": "S"}, sources={"S": br.Normal(mean=0, sd=1)}),
            "at S = ",
        ),
        (lambda: msr(System("A"), pf=dict.fromkeys("ABC", 0.1), correlation=-0.9), "contradict"),
    ],
)
def test_mistakes_are_named(act, message):
    with pytest.raises(br.InputError, match=message):
        act()
