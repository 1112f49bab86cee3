"""Projections by enumeration, or by another road, that share no code with the sets."""

import itertools

import numpy as np


def nearest_of(members):
    members = np.array(list(members), dtype=float)
    return lambda x: members[((members - x) ** 2).reshape(len(members), -1).sum(axis=1).argmin()]


def words(letters, shape, holds=lambda x: True):
    """Every array of the letters that passes the test."""
    arrays = (np.reshape(word, shape) for word in itertools.product(letters, repeat=np.prod(shape)))
    return [x for x in arrays if holds(x)]


def on_words(letters, shape, holds=lambda x: True):
    return nearest_of(words(letters, shape, holds))


def on_rank(rank):
    """The best of the projections on every choice of eigenvectors of x x'."""

    def project(x):
        choices = itertools.combinations(np.linalg.eigh(x @ x.T)[1].T, rank)
        return nearest_of(np.transpose(basis) @ (basis @ x) for basis in choices)(x)

    return project


def on_psd_rank(rank):
    def project(x):
        values, vectors = np.linalg.eigh(x + x.T)
        kept = words((0, 1), (len(x),), lambda k: k.sum() <= rank and (k * values >= 0).all())
        return nearest_of(vectors * (k * values / 2) @ vectors.T for k in kept)(x)

    return project


def on_spectrum_of(member):
    """Rows whose waves of each frequency have, together, the same length as those of `member`."""
    member = np.atleast_2d(member)
    n = member.shape[1]

    def project(x):
        total = np.zeros(member.shape)
        for frequency in range(n // 2 + 1):
            angles = 2 * np.pi * frequency * np.subtract.outer(range(n), range(n)) / n
            onto = np.cos(angles) * (1 if 2 * frequency % n == 0 else 2) / n
            part, model = np.atleast_2d(x) @ onto, member @ onto
            part = part if np.linalg.norm(part) > 1e-12 * np.abs(x).max() else model
            total += part * np.linalg.norm(model) / np.linalg.norm(part)
        return total.reshape(x.shape)

    return project


def autocorrelation(rows):
    rows = np.atleast_2d(rows)
    return [(rows * np.roll(rows, shift, axis=1)).sum() for shift in range(rows.shape[1])]
