"""Which GP is meant:

    h(y) = m(x) + f(x)ᵀβ + Z(x) + ε,    Z ~ GP(0, σ²k),    ε ~ N(0, σ²g)

h is a warp of the response, m a user's mean, f a polynomial and g the nugget. A declared noise variance, times h′(y)²,
takes the place of σ²g. β is integrated out, and so is σ² unless a noise is declared.
"""

from collections.abc import Hashable

import numpy as np
from torch import Tensor

from asktell.surrogates.core.data import Data
from asktell.surrogates.gp.borrowed import Borrowed, BorrowedKernel
from asktell.surrogates.gp.kernels import Kernel
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.observed import Observed
from asktell.surrogates.gp.priors import Prior, Priors
from asktell.surrogates.gp.warps import extent_of

# In logarithms. The nugget starts high, or the kernel would bend itself to noise before the nugget had grown.
NUGGET, _VARIANCE = Prior(1, -13, 4.5, -34, 8, start=1.7), Prior(1, 0, 4, -20, 25)
FLAT_NUGGET = Prior(1, -9, 4, -34, 3, flat=True)  # for a mode
# The likelihood grows without bound as the logarithm's origin nears a result, so the warp must stop short of that.
_OUTPUT_WARP = Prior(1, 0, 2, -7, 7)


class Spec:
    """For runs like those of `data`: a `kernel`, the trend's `degree`, a user's `mean`, and whether y is `warped`.

    With `uneven_noise`, log g is a parabola in each of so many leading columns. With a prior for the `variance`, σ² is
    never integrated out. The `tolerance` is a further nugget in the energy alone, so that no structure finer than that
    moves the chains. These are weighed `by_likelihood` if they stand for rival explanations, each with few
    hyperparameters.

    Attributes:
        form: Equal for specs whose energies differ only by the runs.
        threadsafe: Whether several threads may evaluate it at once. A user's module has its parameters swapped.
    """

    def __init__(
        self,
        kernel: Kernel,
        data: Data,
        *,
        degree: int = 0,
        mean: Borrowed | None = None,
        warped: bool = False,
        nugget: Prior = NUGGET,
        least_nugget: float = 1e-10,
        uneven_noise: int = 0,
        variance: Prior | None = None,
        tolerance: float = 0.0,
        by_likelihood: bool = False,
    ) -> None:
        self.kernel, self.degree, self.mean, self.warped, self.by_likelihood = (
            kernel,
            degree,
            mean,
            warped,
            by_likelihood,
        )
        self.least_nugget, self.tolerance, self._extent = least_nugget, tolerance, extent_of(data.y)
        self.replicated = data.scatter is not None and bool(data.scatter.any())
        self.has_variance = variance is not None or bool((data.noise > 0).any())
        self.uneven_noise = uneven_noise if data.noise.isnan().any() else 0
        table = {"nugget": nugget, "variance": variance or _VARIANCE, "output warp": _OUTPUT_WARP, **kernel.priors}
        if self.uneven_noise:
            table["noise slopes"] = Prior(2 * uneven_noise, 0, 2 / uneven_noise**0.5, -30, 30)
        table |= (mean.priors if mean else {}) | self._further_priors(data)
        self.priors = Priors(table, data.X.device)
        options = degree, mean, warped, least_nugget, tolerance, self.has_variance, self.replicated
        self.form: Hashable = kernel.form, tuple(table.items()), options
        self.threadsafe = mean is None and not isinstance(kernel, BorrowedKernel)

    def _further_priors(self, data: Data) -> dict[str, Prior]:
        return {}

    def observe(self, data: Data) -> Observed:
        """A batch of one, of the runs that it was made for or some of them."""
        return Observed.of(data, self.degree, self._extent)

    def thinned(self, observed: Observed, size: int, streams: list[np.random.Generator]) -> Observed:
        """What one step sees of anything observed beside the results, with a stream for each entry of the batch."""
        return observed

    def at(self, theta: Tensor, observed: Observed) -> Model:
        """At the (batch, p) hyperparameters `theta`."""
        return Model(self, self.priors.values(theta), observed)
