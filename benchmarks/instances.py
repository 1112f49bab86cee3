"""Seeded benchmark instances. Each `*_data` gives plain arrays; its namesake gives the Problem."""

import numpy as np
import scipy.sparse as sp

import pierra
from pierra import sets

ENTRIES_PER_ROW = 20


def rows_data(m, n, seed=0):
    """A, b and z for Ax <= b, with 20 normal entries a row and a known interior point."""
    rng = np.random.default_rng(seed)
    m, n = int(m), int(n)
    columns = rng.integers(n, size=(m, ENTRIES_PER_ROW), dtype=np.int32)
    columns.sort(axis=1)
    starts = np.arange(0, columns.size + 1, ENTRIES_PER_ROW, dtype=np.int32)
    A = sp.csr_array((rng.standard_normal(columns.size), columns.ravel(), starts), shape=(m, n))
    A.sum_duplicates()
    inside = rng.standard_normal(n)
    b = A @ inside + rng.random(m) * np.sqrt(ENTRIES_PER_ROW) / 2
    return A, b, inside + rng.standard_normal(n)


def rows(m, n, *, nearest=False, seed=0):
    A, b, z = rows_data(m, n, seed)
    point = {"nearest_to" if nearest else "start": z}
    return pierra.Problem([sets.Polyhedron(A, upper=b)], **point)


def correlation_data(n, seed=0):
    """A symmetric matrix with a unit diagonal and entries uniform on (-1, 1)."""
    upper = np.triu(np.random.default_rng(seed).uniform(-1, 1, (n, n)), 1)
    return upper + upper.T + np.eye(n)


def correlation(n, seed=0):
    return pierra.models.nearest_correlation(correlation_data(n, seed))


def metric_data(n, seed=0):
    """Symmetric dissimilarities uniform on (0, 1)."""
    upper = np.triu(np.random.default_rng(seed).random((n, n)), 1)
    return upper + upper.T


def metric(n, seed=0):
    return pierra.models.nearest_metric(metric_data(n, seed))


def tomography_data(n, seed=0):
    """The phantom's noisy sinogram at 180 angles, the angles, and the uniform noise's bound."""
    angles, noise = np.arange(180.0), n / 256
    clean = pierra.models.sinogram(pierra.models.phantom(n), angles)
    return clean + np.random.default_rng(seed).uniform(-noise, noise, clean.shape), angles, noise


def tomography(n, seed=0):
    sinogram, angles, noise = tomography_data(n, seed)
    return pierra.models.tomography(sinogram, angles, size=n, noise=noise)


def balls_data(count=200, n=100, seed=0):
    """Centres, radii and z for balls that all hold the origin."""
    rng = np.random.default_rng(seed)
    centers = rng.standard_normal((count, n))
    return centers, np.linalg.norm(centers, axis=1) + 0.5, 3 * rng.standard_normal(n)


def balls(count=200, n=100, seed=0):
    centers, radii, z = balls_data(count, n, seed)
    return pierra.Problem(list(map(sets.Ball, centers, radii)), nearest_to=z)


def blocks_data(n=200, count=40, k=20, seed=0):
    """z, and the indices of the principal submatrices that must be semidefinite."""
    rng = np.random.default_rng([seed, 1])
    return correlation_data(n, seed), [rng.choice(n, k, replace=False) for _ in range(count)]


def blocks(n=200, count=40, k=20, seed=0):
    z, chosen = blocks_data(n, count, k, seed)
    return pierra.Problem([sets.PSDCone(on=np.ix_(i, i)) for i in chosen], nearest_to=z)


def total_variation_data(n=256, seed=0):
    """A noisy phantom, forward differences along both axes, and 70% of its clean variation."""
    clean = pierra.models.phantom(n)
    along, across = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)), sp.eye_array(n)
    D = sp.vstack([sp.kron(along, across), sp.kron(across, along)], format="csr")
    z = clean + 0.1 * np.random.default_rng(seed).standard_normal(clean.shape)
    return z, D, 0.7 * np.abs(D @ clean.ravel()).sum()


def total_variation(n=256, seed=0):
    z, D, radius = total_variation_data(n, seed)
    return pierra.Problem([sets.Box(0, 1), sets.Preimage(D, sets.L1Ball(radius))], nearest_to=z)


def matching_data(users, items=1000, gamma=0.1, seed=0):
    """A, b and z for shares of 10 items for each user, with Ax <= b (Basu and others, 2020)."""
    rng, users = np.random.default_rng(seed), int(users)
    popularity = rng.lognormal(0, 1, items)
    item = rng.choice(items, (users, 10), p=popularity / popularity.sum()).astype(np.int32)
    quality = rng.lognormal(0, 0.5, items)
    z = rng.uniform(0, 0.5, (users, 10))
    z *= quality[item]
    np.minimum(z, 1, out=z)
    z /= gamma
    usage = rng.uniform(0.5, 1.5, (users, 10))
    columns = np.arange(item.size + 1, dtype=np.int32)
    A = sp.csc_array((usage.ravel(), item.ravel(), columns), shape=(items, item.size)).tocsr()
    return A, rng.uniform(0.5, 1, items) * (A @ np.ones(item.size)) / 10, z


def run_sums(count, length):
    """The matrix that adds up each of `count` runs of this length."""
    starts = np.arange(0, count * length + 1, length, dtype=np.int32)
    return sp.csr_array((np.ones(starts[-1]), np.arange(starts[-1], dtype=np.int32), starts))


def matching_from(A, b, z, form="each"):
    """The problem of `matching_data`, written with "each", with "sets" or with plain "rows"."""
    if form == "rows":
        stacked = sp.vstack([run_sums(*z.shape), A], format="csr")
        terms = [sets.Polyhedron(stacked, upper=np.append(np.ones(len(z)), b)), sets.Box(0)]
    elif form == "sets":
        users = np.arange(z.size).reshape(z.shape)
        terms = [
            *(sets.Simplex(at_most=True, on=own) for own in users),
            sets.Polyhedron(A, upper=b),
        ]
    else:
        terms = [sets.Each(sets.Simplex(at_most=True), axis=1), sets.Polyhedron(A, upper=b)]
    return pierra.Problem(terms, nearest_to=z)


def matching(users, items=1000, gamma=0.1, form="each", seed=0):
    return matching_from(*matching_data(users, items, gamma, seed), form)


def birkhoff_data(n, seed=0):
    return np.random.default_rng(seed).standard_normal((int(n), int(n)))


def birkhoff_from(z, form="each"):
    """The doubly stochastic matrix nearest z, written in one of the same three ways."""
    n = len(z)
    if form == "rows":
        by_row = run_sums(n, n)
        transposed = by_row.indices.reshape(n, n).T.ravel()
        by_column = sp.csr_array((by_row.data, transposed, by_row.indptr))
        terms = [sets.Polyhedron(sp.vstack([by_row, by_column], format="csr"), 1, 1), sets.Box(0)]
    elif form == "sets":
        terms = [sets.Simplex(on=np.s_[k, :]) for k in range(n)]
        terms += [sets.Simplex(on=np.s_[:, k]) for k in range(n)]
    else:
        terms = [sets.Each(sets.Simplex(), axis=1), sets.Each(sets.Simplex(), axis=0)]
    return pierra.Problem(terms, nearest_to=z)


def birkhoff(n, form="each", seed=0):
    return birkhoff_from(birkhoff_data(n, seed), form)
