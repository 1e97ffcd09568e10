"""Engineering cases, each run as ``python -m cases.NAME``."""
