"""Expensive blocks and the cheap rest of a model, as one predictor."""
