"""The ensemble's networks, every member at once. Their last layer is Gaussian, so each network is a kernel."""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MEMBERS = 5
_HIDDEN = 24


class Features(NamedTuple):
    """What the last layers see of m points: hidden `units`, (members, m, f), and scaled `inputs`, (members, m, D)."""

    units: Tensor
    inputs: Tensor


class Networks:
    """Each member has three branches: soft steps along single inputs, which play the part of BART's shallow trees; two
    tanh layers over all inputs; and an infinitely wide layer of radial units, which gives the covariance full rank.

    A weight is a random anchor plus `shift` prior standard deviations (Pearce, Leibfried and Brintrup 2020), so
    `seed` and `shift`, (members, weights), are all there is to store.
    """

    def __init__(self, X: Tensor, seed: int) -> None:
        self.seed = seed
        priors = _priors(X.shape[1], np.random.default_rng(seed))
        self._shapes = {name: anchor.shape for name, (anchor, _) in priors.items()}
        anchors = [anchor.reshape(MEMBERS, -1) for anchor, _ in priors.values()]
        self._sizes = [anchor.shape[1] for anchor in anchors]
        self._anchor = X.new_tensor(np.concatenate(anchors, 1))
        self._spread = X.new_tensor(np.repeat([spread for _, spread in priors.values()], self._sizes))
        shift = torch.zeros_like(self._anchor)
        shift[:, -1] = 1.5  # the noise starts high, so that broad features are learned before fine ones
        self._place(shift)

    def shifted(self, shift: Tensor) -> "Networks":
        """The same networks with other weights."""
        networks = copy.copy(self)
        networks._place(shift)
        return networks

    def _place(self, shift: Tensor) -> None:
        self.shift = shift
        parts = torch.addcmul(self._anchor, self._spread, shift).split(self._sizes, 1)
        self._weights = {
            name: part.view(shape) for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    @property
    def noise(self) -> Tensor:
        """(members, 1) variance of the noise, where it is not known."""
        return self._weights["noise"].exp()

    @property
    def relevance(self) -> Tensor:
        """(members, 1, D) inverse length scales of the radial units."""
        return (self._weights["relevance"] + self._weights["reach"]).exp()

    @property
    def radial_variance(self) -> Tensor:
        """(members, 1, 1) prior variance of the radial branch."""
        return (2 * self._weights["radial_size"]).exp()

    def features(self, X: Tensor) -> Features:
        w, centred = self._weights, 2 * X - 1
        steepness = (w["steepness"] + w["input_steepness"] + w["all_steepness"]).exp()
        height = (w["height"] + w["input_height"] + w["all_height"]).exp()
        steps = torch.addcmul(-steepness * w["place"], steepness, centred[:, :, None]).sigmoid_().sub(0.5) * height
        first = _tanh(torch.baddbmm(w["bias1"], centred * w["relevance"].exp(), w["layer1"]))
        second = _tanh(torch.baddbmm(w["bias2"], first, w["layer2"]) * w["gain"].exp())
        return Features(torch.cat([steps.flatten(2), second * w["deep_size"].exp()], 2), centred * self.relevance)

    def kernels(self, features: Features) -> Tensor:
        """(members, m, m) prior covariance under each member."""
        units, inputs = features
        return torch.baddbmm(1 + self.radial_variance * _radial(inputs, inputs), units, units.mT)

    def kernel(self, A: Features, B: Features, members: range = range(MEMBERS)) -> Tensor:
        """(a, b) prior covariance under one last layer that `members` share."""
        total = A.units.new_full((A.units.shape[1], B.units.shape[1]), len(members))
        for k in members:
            total.addmm_(A.units[k], B.units[k].T).addcmul_(self.radial_variance[k], _radial(A.inputs[k], B.inputs[k]))
        return total.div_(len(members))

    def variance(self, features: Features) -> Tensor:
        """(m,) diagonal of `kernel`."""
        return 1 + self.radial_variance.mean() + features.units.square().sum(2).mean(0)


def _tanh(x: Tensor) -> Tensor:
    return 2 * torch.sigmoid(2 * x) - 1  # torch.tanh is several times slower in float64


def _radial(A: Tensor, B: Tensor) -> Tensor:
    """1 / (1 + distance²): Gaussian bumps of every width, with no square root to spoil derivatives at zero."""
    return ((1 + A.square().sum(-1, keepdim=True)) + B.square().sum(-1)[..., None, :] - (2 * A) @ B.mT).reciprocal()


def _priors(width: int, rng: np.random.Generator) -> dict[str, tuple[np.ndarray, float]]:
    """Each weight's anchors and prior standard deviation. Steepnesses, heights, sizes and scales are logarithms."""

    def around(centre: float, scatter: float, *shape: int) -> np.ndarray:
        return rng.normal(centre, scatter, (MEMBERS, *shape))

    steps = min(max(128 // width, 8), 48)
    places = 2 * (np.arange(steps) + rng.random((MEMBERS, 1, width, steps))) / steps - 1
    return {
        "place": (places, 0.7 / steps),
        "steepness": (around(math.log(steps), 0.5, 1, width, steps), 0.35),
        "input_steepness": (around(0, 0, 1, width, 1), 0.5),
        "all_steepness": (around(0, 0, 1, 1, 1), 1.0),
        "height": (around(math.log(4 / math.sqrt(width * steps)), 0, 1, width, steps), 0.6),
        "input_height": (around(0, 0, 1, width, 1), 1.0),
        "all_height": (around(-0.5, 0, 1, 1, 1), 1.5),
        "relevance": (around(-math.log(width) / 2, 0, 1, width), 1.0),
        "layer1": (around(0, 1.5, width, _HIDDEN), 0.3),
        "bias1": (around(0, 1, 1, _HIDDEN), 0.2),
        "layer2": (around(0, _HIDDEN**-0.5, _HIDDEN, _HIDDEN), 0.2 * _HIDDEN**-0.5),
        "bias2": (around(0, 0.5, 1, _HIDDEN), 0.1),
        "gain": (around(0.4, 0, 1, 1), 1.0),
        "deep_size": (around(-1 - math.log(_HIDDEN) / 2, 0, 1, 1), 1.5),
        "reach": (around(0, 0, 1, 1), 1.0),
        "radial_size": (around(-0.5, 0, 1, 1), 1.5),
        "noise": (around(-6, 0, 1), 3.0),
    }
