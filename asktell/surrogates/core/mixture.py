"""The mean and covariance of a mixture: of a GP's chains, or of trees."""

from abc import abstractmethod
from collections.abc import Callable

from torch import Tensor

from asktell.surrogates.core.data import HeldOut
from asktell.surrogates.core.posterior import PreparedPosterior
from asktell.surrogates.core.remembered import shared, sharing


class Mixture(PreparedPosterior):
    """m = Σ wₖ mₖ and C(x, x′) = Σ wₖ [Cₖ(x, x′) + (mₖ(x) − m(x)) (mₖ(x′) − m(x′))], for c components.

    If they are a sample, the second term is divided by 1 − Σ wₖ², as in any unbiased estimate of a variance.

    Attributes:
        weights: (c,) that sum to one.
    """

    weights: Tensor
    sampled = False

    @abstractmethod
    def means(self, X: Tensor) -> Tensor:
        """(c, m) mₖ."""

    @abstractmethod
    def _variance_within(self, X: Tensor) -> Tensor:
        """(m,) the diagonal of Σ wₖ Cₖ."""

    @abstractmethod
    def _covariance_within(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        """From B to the (a, b) Σ wₖ Cₖ, as a new tensor."""

    @abstractmethod
    def held_out_by_component(self) -> HeldOut:
        """Each (c, n)."""

    def _apart(self, means: Tensor) -> Tensor:
        """(c, m) S such that SᵀS is the covariance between the components."""
        weights = self.weights / (1 - self.weights.square().sum()).clamp_min(0.25) if self.sampled else self.weights
        return (means - self.weights @ means) * weights[:, None].sqrt()

    def mixed(self, means: Tensor, variances: Tensor) -> HeldOut:
        """The mean and the variance of the mixture, from the components' (c, m) own."""
        return HeldOut(self.weights @ means, self.weights @ variances + self._apart(means).square().sum(0))

    def mean(self, X: Tensor) -> Tensor:
        return self.weights @ self.means(X)

    @shared
    def variance(self, X: Tensor) -> Tensor:
        within = self._variance_within(X)
        return within if len(self.weights) == 1 else within + self._apart(self.means(X)).square().sum(0)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        with sharing():
            within, apart = self._covariance_within(A), self._apart(self.means(A)).T

        @sharing()
        def covariance(B: Tensor) -> Tensor:
            return within(B) if len(self.weights) == 1 else within(B).addmm_(apart, self._apart(self.means(B)))

        return covariance

    def leave_one_out(self) -> HeldOut:
        return self.mixed(*self.held_out_by_component())
