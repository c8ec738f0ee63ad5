"""The seed that each run of a stochastic simulator is given."""

import numpy as np

_SEEDS = 2**31  # so that each fits the signed 32-bit integer that many programs read
_ODD = 0x45D9F3B


def seed_of(study_seed: int, run_id: int) -> int:
    """Every step can be undone, so no two runs of a study share a seed. Those of consecutive runs look unrelated."""
    seed = (int(np.random.SeedSequence(study_seed).generate_state(1)[0]) + run_id) % _SEEDS
    for _ in range(2):
        seed = (seed ^ seed >> 16) * _ODD % _SEEDS
    return seed ^ seed >> 16
