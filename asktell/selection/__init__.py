"""Candidates, and the choice of a batch among them."""

from asktell.selection.planner import Planner

__all__ = ["Planner"]
