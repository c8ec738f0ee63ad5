import numpy as np
import pytest

from asktell.study import Settings, Study


@pytest.fixture
def make():
    """Makes a study, of the unit square unless told otherwise."""

    def make(space=((0, 1), (0, 1)), path=None, **settings):
        return Study.create(Settings.parse(space, **settings), path)

    return make


@pytest.fixture
def ask():
    """Asks the given points, or a number of random ones that depend only on how many runs there are."""

    def ask(study, points, **options):
        space = study.settings.space
        if not isinstance(points, int):
            return study.ask(lambda table, n: space.parse(points), len(points), **options)

        def choose(table, n):
            return space.from_cube(np.random.default_rng(len(table.ids)).random((n, space.dimension)))

        return study.ask(choose, points, **options)

    return ask
