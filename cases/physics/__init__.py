"""Simulators behind the cases: plain NumPy and SciPy, with no optimiser in sight."""
