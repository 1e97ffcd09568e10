"""The systems of independent blocks in ur Rehman and Langelaar's paper, by equation number."""

from collections.abc import Mapping

import numpy as np
import openmdao.api as om

ILLUSTRATION_OPTIMUM = -0.9999985


def system(
    blocks: Mapping[str, str], objective: str, bounds: Mapping[str, tuple[float, float, int]]
) -> om.Problem:
    """`blocks` gives each block's expression, and `bounds` gives (lower, upper, size)."""
    problem = om.Problem(reports=False)
    for name, expression in blocks.items():
        shapes = {key: np.zeros(size) for key, (*_, size) in bounds.items() if key in expression}
        block = om.ExecComp(f"{name} = {expression}", **shapes)
        problem.model.add_subsystem(name, block, promotes=["*"])
    problem.model.add_subsystem("system", om.ExecComp(f"f = {objective}"), promotes=["*"])
    for name, (lower, upper, _) in bounds.items():
        problem.model.add_design_var(name, lower=lower, upper=upper)
    problem.model.add_objective("f")
    return problem


def illustration() -> om.Problem:
    """(21)."""
    return system(
        {"c1": "10 * x**4", "c2": "10 * (1 - x)**3"}, "sin(c1) + cos(c2)", {"x": (0, 1, 1)}
    )


def linear_blocks(p: int) -> om.Problem:
    """(26), S_p: straight blocks under a wavy system."""
    return system({"c1": f"{p} * x", "c2": f"{75 - p} * x"}, "sin(c1) + cos(c2)", {"x": (0, 1, 1)})


def linear_blocks_optimum(p: int) -> float:
    x = np.linspace(0.0, 1.0, 1_000_001)
    return float(np.min(np.sin(p * x) + np.cos((75 - p) * x)))


def wavy_blocks(q: int) -> om.Problem:
    """(27), S_q: wavy blocks whose waves cancel. The optimum is 0."""
    bowl, wave = "(5 * (x - 0.5))**2", f"20 * sin({q} * x)"
    return system({"c1": f"{bowl} + {wave}", "c2": f"{bowl} - {wave}"}, "c1 + c2", {"x": (0, 1, 1)})


def camel() -> om.Problem:
    """(29), the three-hump camel. The optimum is 0."""
    return system(
        {"c1": "x1**2", "c2": "x1 * x2", "c3": "x2**2"},
        "2 * c1 - 1.05 * c1**2 + c1**3 / 6 + c2 + c3",
        {"x1": (-5, 5, 1), "x2": (-5, 5, 1)},
    )


def rastrigin() -> om.Problem:
    """(31), in ten variables with one constraint."""
    problem = system(
        {
            "c1": "sum(xa**2)",
            "c2": "sum(cos(0.2 * pi * xa))",
            "c3": "sum(xb**2)",
            "c4": "sum(cos(0.2 * pi * xb))",
        },
        "0.01 * (100 + c1 - 10 * c2 + c3 - 10 * c4)**2",
        {"xa": (-5.12, 5.12, 4), "xb": (-5.12, 5.12, 6)},
    )
    problem.model.add_constraint("c1", lower=35.0)
    return problem
