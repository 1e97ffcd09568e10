"""The OpenMDAO drivers: options and wiring, without mathematics."""
