from dataclasses import replace

import numpy as np
import pytest
import torch

from asktell import Designer, InputError, Space
from asktell.criteria import ALC, BAS, Context
from asktell.surrogates import GP, Data, Treed


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    X, reference, candidates = (torch.tensor(rng.random((n, 2))) for n in (24, 100, 120))
    y = torch.sin(9 * X[:, 0]) * torch.cos(7 * X[:, 1]) + 20 * (X[:, 0] > 0.6)
    posterior = Treed().fit(Data(X, y / 10, torch.full_like(y, 1e-5)))
    assert len(posterior.partition()) == 2
    return posterior, Context(Space([(0, 1)] * 2), reference, reference.new_full((100,), 0.01), candidates, True, 0)


def short_list(posterior, context):
    scores, plain = (criterion.scorer(posterior, context).score(context.candidates) for criterion in (BAS(), ALC()))
    assert ((scores == plain) | (scores < 1e-6 * plain)).all()
    return set((scores == plain).nonzero()[:, 0].tolist())


def test_the_short_list_is_a_greedy_maximum_entropy_design_in_each_leaf(fitted):
    posterior, context = fitted
    X, expected = context.candidates, set()
    covariance = posterior.covariance(X, X).numpy() + posterior.noise * np.eye(len(X))
    for leaf in posterior.partition():
        rows, chosen = set(((leaf.low <= X) & (leaf.high >= X)).all(1).nonzero()[:, 0].tolist()), []
        for _ in range(16):
            entropy = {
                i: np.linalg.slogdet(covariance[np.ix_([*chosen, i], [*chosen, i])])[1] for i in rows - {*chosen}
            }
            chosen.append(max(entropy, key=entropy.get))
        expected |= set(chosen)
    assert short_list(posterior, context) == expected


def test_a_point_that_is_no_candidate_gets_its_alc(fitted):
    posterior, context = fitted
    scores, plain = (criterion.scorer(posterior, context).score(context.reference) for criterion in (BAS(), ALC()))
    assert torch.equal(scores, plain)


def test_a_plain_gp_that_stands_in_is_one_leaf(fitted):
    posterior, context = fitted
    assert len(short_list(GP().fit(replace(posterior.data, warm=None)), context)) == 16


def test_a_batch_may_be_longer_than_the_short_list():
    pool = np.random.default_rng(0).random((70, 2))
    designer = Designer([(0, 1)] * 2, surrogate="treed", criterion="bas", candidates=pool, initial=10, seed=0)
    first = designer.ask(10)
    designer.tell(first, np.sin(4 * first.sum(1)))
    assert {*map(tuple, first), *map(tuple, designer.ask(60))} == set(map(tuple, pool))


@pytest.mark.parametrize("surrogate", ["auto", "gp", "ensemble"])
def test_a_surrogate_without_a_tree_is_refused_at_construction(surrogate):
    with pytest.raises(InputError, match='Use surrogate="treed"'):
        Designer([(0, 1)], surrogate=surrogate, criterion="bas")
