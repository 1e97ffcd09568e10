"""OpenMDAO components and surrogate models backed by SMT."""
