"""Reversible-jump sampling of trees: grow, prune, change and swap (Gramacy and Lee 2008, section 3)."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from asktell.surrogates.treed.scores import Scores
from asktell.surrogates.treed.tree import Node, Split, Tree, grafted

T = TypeVar("T")
Proposal = tuple[Tree, float] | None  # a tree, and the log density of the way back over that of the way there
_STEP_WORK = 50


class Chain:
    """A Markov chain whose `tree` is, in the long run, a draw from the posterior."""

    def __init__(self, scores: Scores, tree: Tree, rng: np.random.Generator) -> None:
        self._scores, self._runs, self._rng = scores, scores.runs, rng
        self._moves = self._grow, self._prune, self._change, self._shift, self._swap
        self.tree, self._log_density = tree, scores.log_density(tree)

    def run(self, steps: int, work: float = math.inf) -> list[Tree]:
        """The tree after each of `steps` steps, or of as many as `work` pays for."""
        trees: list[Tree] = []
        work += self._scores.work
        while len(trees) < steps and self._scores.work + _STEP_WORK * len(trees) < work:
            if proposal := self._pick(self._moves)(list(self._runs.nodes(self.tree))):
                density = self._scores.log_density(proposal[0])
                if density + proposal[1] - self._log_density > -self._rng.standard_exponential():
                    self.tree, self._log_density = proposal[0], density
            trees.append(self.tree)
        return trees

    def _pick(self, options: Sequence[T]) -> T:
        return options[int(self._rng.random() * len(options))]

    def _draw_split(self, runs: int) -> Split:
        axis = self._pick(list(self._runs.ranges(runs)))
        return Split(axis, self._scores.scan(runs, axis).draw(self._rng))

    def _log_draw(self, runs: int, split: Split) -> float:
        return self._scores.scan(runs, split.axis).log_density(split.place) - math.log(len(self._runs.ranges(runs)))

    def _grow(self, nodes: list[Node]) -> Proposal:
        leaves = [node for node in nodes if node.tree is None]
        path, _, runs = self._pick(leaves)
        if not self._runs.ranges(runs):
            return None
        split = self._draw_split(runs)
        tree = grafted(self.tree, path, split)
        return tree, math.log(len(leaves) / len(_twigs(list(self._runs.nodes(tree))))) - self._log_draw(runs, split)

    def _prune(self, nodes: list[Node]) -> Proposal:
        if not (twigs := _twigs(nodes)):
            return None
        path, split, runs = self._pick(twigs)
        assert split is not None
        return grafted(self.tree, path, None), math.log(len(twigs) / (len(nodes) // 2)) + self._log_draw(runs, split)

    def _change(self, nodes: list[Node]) -> Proposal:
        """Draw a split afresh, and keep what hangs from it."""
        if self.tree is None:
            return None
        path, old, runs = self._pick([node for node in nodes if node.tree])
        assert old is not None
        new = self._draw_split(runs)._replace(below=old.below, above=old.above)
        return grafted(self.tree, path, new), self._log_draw(runs, old) - self._log_draw(runs, new)

    def _shift(self, nodes: list[Node]) -> Proposal:
        """Move a split along its axis, by anything from a hair to a third of the cube."""
        if self.tree is None:
            return None
        path, old, _ = self._pick([node for node in nodes if node.tree])
        assert old is not None
        step = 0.3 * 0.01 ** self._rng.random() * self._rng.standard_normal()
        return grafted(self.tree, path, old._replace(place=old.place + step)), 0.0

    def _swap(self, nodes: list[Node]) -> Proposal:
        """Exchange a split with its parent's; on one axis that would empty a leaf, so rotate them instead."""
        if not (children := [node for node in nodes if node.tree and node.path]):
            return None
        path, child, _ = self._pick(children)
        parent = next(node.tree for node in nodes if node.path == path[:-1])
        assert child is not None and parent is not None
        side = path[-1]
        if child.axis == parent.axis:
            inner = child.below if side else child.above
            branch = grafted(child, (not side,), grafted(parent, (side,), inner))
        else:
            lowered = child._replace(axis=parent.axis, place=parent.place)
            branch = grafted(parent._replace(axis=child.axis, place=child.place), (side,), lowered)
        return grafted(self.tree, path[:-1], branch), 0.0


def climbed(scores: Scores, tree: Tree) -> Tree:
    """`tree` with each split in turn moved to its likeliest gap, made a twig there, or pruned, if that is better.

    A chain seldom finds these steps once it has patched a misplaced split with further ones.
    """
    for path in [node.path for node in scores.runs.nodes(tree) if node.tree]:
        for _, split, runs in [node for node in scores.runs.nodes(tree) if node.path == path]:
            if split is not None:
                place = scores.scan(runs, split.axis).likeliest
                branches = split, split._replace(place=place), Split(split.axis, place), None
                options = (scores.runs.trimmed(grafted(tree, path, branch)) for branch in branches)
                tree = max(options, key=scores.log_probability)
    return tree


def _twigs(nodes: list[Node]) -> list[Node]:
    """The splits whose children are both leaves."""
    return [node for node in nodes if node.tree and node.tree.below is None and node.tree.above is None]
