"""Reads and runs an OpenMDAO model. No other package uses OpenMDAO's private interface."""
