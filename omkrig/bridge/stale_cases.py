"""Spotting the failed runs that a case file passes off as successful.

DOEDriver, the optimisers and a system's own recorder all mark a case as a success even if the
model raised. Every component from the failing one onwards then keeps the outputs it had before.
"""

from collections.abc import Sequence

import numpy as np

from omkrig.arrays import Array


def stale_rows(inputs: Array, components: Sequence[Array]) -> list[int]:
    """The suspects among consecutive cases, given their independent inputs (n, d) and the outputs
    (n, k) of each component, in the order of execution."""
    varying = [outputs for outputs in components if (outputs != outputs[0]).any()]
    if not varying:
        return []
    untouched = [set(row) <= {0.0, 1.0} for row in varying[-1].tolist()]  # as add_output left them
    stale = [0] if untouched[0] and np.mean(untouched) <= 0.5 and len(inputs) > 2 else []

    # From each case to the next: which inputs moved (n - 1, d), and which components responded.
    moved = inputs[1:] != inputs[:-1]
    responded = np.array([_responds(outputs) for outputs in varying]).T
    expected: dict[bytes, Array] = {}
    for pair in np.flatnonzero(~responded[:, -1]):
        if (pattern := moved[pair].tobytes()) not in expected:
            # In a grid, an output rightly stays put whenever only inputs that it ignores move.
            alike = moved.any(axis=1) & ~(moved & ~moved[pair]).any(axis=1)
            expected[pattern] = responded[alike].any(axis=0) | (alike.sum() == 1)
        first_quiet = max(np.flatnonzero(responded[pair]), default=-1) + 1
        if pair in stale[-1:] or expected[pattern][first_quiet:].any():
            stale.append(int(pair) + 1)
    return stale


def _responds(outputs: Array) -> Array:
    """NaN is held as infinity, and is known for a failure whether or not it repeats."""
    return np.any((outputs[1:] != outputs[:-1]) | np.isinf(outputs[1:]), axis=1)
