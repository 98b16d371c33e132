"""Simulated relationships, each with its dense K from the definition. The first `len(labels)` levels have those."""

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.spatial.distance import cdist

import mixedglm as mg


def _with_others(rng, labels, others):
    """All labels in a random order."""
    return [[*labels, *range(90_000, 90_000 + others)][at] for at in rng.permutation(len(labels) + others)]


def _frame(matrix, names):
    return pd.DataFrame(matrix, pd.Index(names, object), pd.Index(names, object))


def pedigree(rng, labels):
    """By the tabular method. It has inbreeding, selfing and unknown parents."""
    names = _with_others(rng, labels, 6)
    a, rows = np.zeros((len(names), len(names))), []
    for at, name in enumerate(names):
        parents = [rng.integers(at) if at > 3 and rng.random() < 0.85 else None for _ in "sd"]
        a[at] = a[:, at] = sum((a[own] / 2 for own in parents if own is not None), np.zeros(len(a)))
        a[at, at] = 1 + (0 if None in parents else a[tuple(parents)] / 2)
        rows.append([name, *(None if own is None else names[own] for own in parents)])
    return mg.pedigree([rows[at] for at in rng.permutation(len(rows))]), _frame(a, names)


def tree(rng, labels):
    """With branches of no length, and nodes of up to three children."""
    names, unit = _with_others(rng, labels, 2), rng.choice([0.01, 1, 300])
    texts = [str(int(name) if isinstance(name, float) else name) for name in names]
    clades = [("'" + text.replace("'", "''") + "'", [at]) for at, text in enumerate(texts)]
    k = np.zeros((len(names), len(names)))
    while len(clades) > 1:
        joined = [clades.pop(rng.integers(len(clades))) for _ in range(min(rng.integers(2, 4), len(clades)))]
        lengths = [float(unit * rng.uniform(0.05, 0.6) * (rng.random() > 0.1)) for _ in joined]
        for (_, tips), length in zip(joined, lengths):
            k[np.ix_(tips, tips)] += length
        text = rng.choice([",", " ,\n", ",[a, (comment)]"]).join(f"{a}:{b!r}" for (a, _), b in zip(joined, lengths))
        clades.append((f"({text}){rng.choice(['', '95', 'inner'])}", [at for _, tips in joined for at in tips]))
    return mg.phylogeny(clades[0][0] + ";"), _frame(k, names)


def _graph(rng, size):
    links = np.triu(rng.random((size, size)) < 2.5 / size, 1)
    links[0, 1] = True
    return np.argwhere(links), np.diag((links + links.T).sum(0)) - 1.0 * (links + links.T)


def areas(rng, labels):
    """Usually in several parts, with islands."""
    names = _with_others(rng, labels, 2)
    pairs, laplacian = _graph(rng, len(names))
    k = np.linalg.pinv(laplacian, 1e-10, hermitian=True) + np.diag(laplacian.diagonal() == 0)
    return mg.adjacency([(names[a], names[b]) for a, b in [*pairs, pairs[0][::-1]]], names), _frame(k, names)


def precision(rng, labels):
    names = _with_others(rng, labels, 3)
    matrix = _graph(rng, len(names))[1] + np.diag(rng.uniform(0.2, 1, len(names)))
    return mg.precision(sparse.csr_matrix(matrix), names), _frame(np.linalg.inv(matrix), names)


def genomic(rng, labels):
    """Singular, since the markers are centred and may be few."""
    names = _with_others(rng, labels, rng.choice([0, 3]))
    markers = rng.normal(size=(len(names), rng.choice([len(names) // 2 + 2, 3 * len(names)])))
    markers -= markers.mean(0)
    k = _frame(markers @ markers.T / markers.shape[1], names)
    return k.iloc[:, rng.permutation(len(k))], k


def correlations(first, second, nu, reach):
    """The correlations between two sets of points."""
    d = np.maximum(np.sqrt(2 * nu) * cdist(first, second) / reach, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * d**nu * special.kv(nu, d)


KINDS = {"pedigree": pedigree, "tree": tree, "areas": areas, "precision": precision, "genomic": genomic}
