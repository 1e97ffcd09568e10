"""Reference optimum of the gear pump's port timing: `python -m benchmarks.references.gear_pump`.

A space-filling sample of the simulator, then a gradient search from its best points and from some
arbitrary ones. Takes about a minute.
"""

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.stats import qmc

from cases.physics import gear_pump
from cases.physics.gear_pump import LOWER, NAMES, UPPER
from cases.physics.gear_pump_rotors import Array

SAMPLES = 512
STARTS = 4


def climb(start: Array) -> OptimizeResult:
    """Local search for the largest flow; the result's `fun` is minus the flow in mL/min."""
    return minimize(
        lambda design: -1e3 * gear_pump.mean_flow(design),
        start,
        method="SLSQP",
        bounds=np.column_stack([LOWER, UPPER]),
        options={"eps": 1e-2, "ftol": 1e-5},
    )


def main() -> None:
    sample = qmc.scale(qmc.Sobol(len(NAMES), rng=0).random(SAMPLES), LOWER, UPPER)
    flows = np.array([gear_pump.mean_flow(design) for design in sample])
    print(f"{SAMPLES} samples: {flows.min():.4f} to {flows.max():.4f} L/min")

    starts = np.vstack([sample[np.argsort(flows)[-STARTS:]], sample[:STARTS]])
    results = sorted(map(climb, starts), key=lambda result: result.fun)
    for result in results:
        print(f"  {-result.fun / 1e3:.6f} L/min at {result.x.round(2)}")
    flow, design = -results[0].fun / 1e3, results[0].x
    print(f"Optimum: {flow:.6f} L/min at {NAMES} = {design.round(2)} degrees")
    print(f"Volumetric efficiency: {flow / gear_pump.THEORETICAL_FLOW:.2%}")


if __name__ == "__main__":
    main()
