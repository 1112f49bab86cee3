"""Each nonconvex projector against enumeration, and the compiled loop against NumPy."""

import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from benchmarks.reproduce._starts import context_of
from pierra import models, sets
from pierra.methods import DivideAndConcur, RoundedDouglasRachford
from pierra.sets._structures import EdgeSteps, RowSums, SlackSums, SpanningTree, TwoValues
from tests.sets import brute, twins

HOUSE = np.array([(0, 1), (0, 2), (1, 2), (1, 3), (2, 4), (3, 4)])


def assert_nearest(the_set, members, trials=30):
    members, rng = np.array(members, dtype=float), np.random.default_rng(0)
    twin = brute.nearest_of(members)
    for trial in range(trials):
        x = rng.normal(0.4, 1, members[0].shape)
        x = np.round(2 * x) / 2 if trial % 2 else x  # ties
        nearest = the_set.project(x)
        np.testing.assert_array_equal(twin(nearest), nearest)
        assert np.linalg.norm(x - nearest) == pytest.approx(np.linalg.norm(x - twin(x)))


@pytest.mark.parametrize("seed", range(40))
def test_binary_counts_or_is_refused_as_empty(seed):
    rng = np.random.default_rng(seed)
    signs, allowed = rng.choice([1, 1, -1, 0], (2, 3)), rng.random((2, 3)) < 0.8
    axis, least = [None, 0, 1, -1][seed % 4], int(rng.integers(3))
    most = [None, least, least + 1][seed % 3]

    def holds(x):
        counts = ((signs == 1) * x + (signs == -1) * (1 - x)).sum(axis=axis)
        within = (counts >= least) & (counts <= (6 if most is None else most))
        return within.all() and (x <= allowed).all()

    the_set = sets.Binary(least, most, axis=axis, signs=signs, allowed=allowed)
    if members := brute.words((0, 1), (2, 3), holds):
        assert_nearest(the_set, members, trials=10)
    else:
        with pytest.raises(pierra.InputError, match="is empty"):
            the_set.project(np.zeros((2, 3)))


def test_entries_with_their_own_letters():
    letters = [[0, 3, 1], [-1, -1, 0.5]]
    assert_nearest(sets.Alphabet(letters), list(itertools.product(*letters)))
    two = TwoValues(np.array([-0.5, 1]), np.array([1.0, 1]), name="two")
    assert_nearest(two, [(-0.5, 1), (1, 1)])


def test_edge_steps():
    def covers_an_edge(x):
        return any(x[u, 0] and x[v, 1] for u, v in [(0, 1), (1, 0), (1, 2), (2, 1)])

    the_set = EdgeSteps(np.array([(0, 1), (1, 2)]), np.array([(0, 1)]), name="steps")
    assert_nearest(the_set, brute.words((0, 1), (3, 3), covers_an_edge), trials=200)


def test_spanning_tree():
    def spans(x):
        return x.sum() == 4 and nx.is_tree(nx.Graph(HOUSE[x == 1].tolist()))

    assert_nearest(SpanningTree(HOUSE, 5, name="tree"), brute.words((0, 1), (6,), spans))


def test_sums_are_affine_projections():
    x, M = np.random.default_rng(0).normal(size=(11, 2)), np.eye(5)[HOUSE].sum(axis=1)
    expected = twins.on_affine(np.hstack([M, -np.eye(6)]), 0)(x)
    np.testing.assert_allclose(SlackSums(sp.csr_array(M), name="sums").project(x), expected)
    expected = twins.on_affine(np.ones((1, 11)), np.array([[3, -1]]))(x).T
    np.testing.assert_allclose(RowSums(np.array([3.0, -1]), name="sums").project(x.T), expected)


def test_no_signal_with_the_same_spectrum_is_nearer():
    signal, rng = np.array([2.0, -1, 0, 3]), np.random.default_rng(0)
    sizes, turns = abs(np.fft.rfft(signal)), np.exp(1j * np.linspace(0, 2 * np.pi, 4000))
    phases = np.array(list(itertools.product([1, -1], turns, [1, -1])))
    twin = brute.nearest_of(np.fft.irfft(sizes * phases))
    for the_set in (
        sets.FourierMagnitude(abs(np.fft.fft(signal))),
        sets.Autocorrelation(brute.autocorrelation(signal)),
    ):
        for x in [np.zeros(4), np.ones(4), *rng.normal(size=(10, 4))]:
            nearest = the_set.project(x)
            assert brute.autocorrelation(nearest) == pytest.approx(brute.autocorrelation(signal))
            least = np.linalg.norm(x - twin(x))
            assert np.linalg.norm(x - nearest) == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("shape", [(4, 6), (5, 3), (2, 3, 4)])
def test_fourier_magnitude_changes_only_the_known_sizes(shape):
    rng = np.random.default_rng(0)
    sizes, known = abs(np.fft.fftn(rng.normal(size=shape))), rng.random(shape) < 0.4
    implied = known[np.ix_(*(-np.arange(length) for length in shape))] | known
    the_set, x = sets.FourierMagnitude(np.where(known, sizes, -1), known), rng.normal(size=shape)
    spectrum = np.fft.fftn(x)
    expected = np.where(implied, sizes * spectrum / abs(spectrum), spectrum)
    np.testing.assert_allclose(np.fft.fftn(the_set.project(x)), expected, atol=1e-12)
    flat = abs(np.fft.fftn(the_set.project(np.full(shape, 0.3))))
    np.testing.assert_allclose(flat[known], sizes[known])


@pytest.mark.parametrize("values", [np.linspace(-3, 3, 40), np.ones(40), np.linspace(-3, 0.1, 40)])
def test_psd_rank_from_the_leading_eigenpairs_alone(values):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    x = basis * values @ basis.T
    nearest, kept = sets.PSDRank(3).project(x), np.maximum(values, 0) * (np.arange(40) >= 37)
    np.testing.assert_allclose(np.linalg.eigvalsh(nearest), kept, atol=1e-12)
    assert np.linalg.norm(x - nearest) == pytest.approx(np.linalg.norm(values - kept))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sets.Binary(2, 1), "most must be at least 2"),
        (lambda: sets.Binary(signs=[2]), "signs must hold only"),
        (lambda: sets.OneHot(2).project(np.zeros((2, 2))), "axis 2 does not exist"),
        (lambda: sets.Alphabet([]), "at least one number"),
        (lambda: sets.Rank(1).project([1, 2]), "needs a matrix"),
        (lambda: sets.PSDRank(1).project(np.ones((2, 3))), "square matrix"),
        (lambda: sets.Autocorrelation([1, 2, 2]), "is empty"),
        (lambda: sets.Autocorrelation([3, 1, 0]), "same at k and -k"),
        (lambda: sets.FourierMagnitude([1, 2, 3]), "same at k and -k"),
        (lambda: sets.FourierMagnitude([1, -2]), "negative"),
    ],
)
def test_bad_sets_are_refused(make, cause):
    with pytest.raises(pierra.InputError, match=cause):
        make()


def mixed_counts():
    rng = np.random.default_rng(0)
    signs, allowed = rng.choice([1, 1, -1, 0], (9, 9)), rng.random((9, 9)) < 0.9
    lines = [sets.Binary(2, 3, axis=0, signs=signs), sets.Binary(4, axis=1, allowed=allowed)]
    others = [sets.Binary(0, 0, on=[5, 7]), sets.Binary(0, 1, axis=1, signs=signs)]
    return pierra.Problem(lines + others, start=rng.random((9, 9)))


@pytest.mark.parametrize("method", [RoundedDouglasRachford(0.4), DivideAndConcur(0.3, 0.05)])
@pytest.mark.parametrize(
    "make",
    [
        mixed_counts,
        lambda: models.coloring(nx.complete_graph(6), 4, formulation="clique"),
        lambda: models.sat([[1, -2, 3], [-1, 2], [1, 2], [-2, -1], [1, -2], [3, 4, -5]]),
        lambda: models.hamiltonian_cycle(nx.petersen_graph()),
        lambda: models.knights_tour(4, formulation="positions"),
        lambda: models.circulant_weighing(28, 16),
        lambda: models.d_optimal(23),
    ],
)
def test_the_compiled_loop_follows_numpy(make, method):
    def after(plain_iterations):
        context = context_of(make(), method)
        state = method.start(context)
        state.compiled_from = plain_iterations
        state.offsets += np.random.default_rng(0).normal(0, 0.3, state.offsets.size)  # no ties
        report, made = method.iterate_many(context, state, 6)
        assert context.cache["layout"].table.compiled
        return np.hstack([report.x, report.error, made, state.center, state.offsets, state.weights])

    np.testing.assert_allclose(after(0), after(np.inf), atol=1e-9)
