"""Kriging of one output, backed by SMT."""
