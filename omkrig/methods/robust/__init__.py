"""Worst-case optimisation: the best design when every deviation is the worst it can be."""
