"""The seam with OpenMDAO's reports system."""

from collections.abc import Callable
from typing import Any

from openmdao.utils import reports_system


def register_default_report(name: str, description: str, write: Callable[[Any], None]) -> None:
    """Call `write(problem)` after every `run_driver()`, unless the user's settings turn it off."""
    report = reports_system.register_report(
        name, write, description, "Problem", "run_driver", "post"
    )
    # OpenMDAO runs a report once, which would leave a stale one beside an extended study.
    for _, keywords in report.hooks:
        keywords["ncalls"] = None
    if name not in reports_system._default_reports:
        reports_system._default_reports.append(name)
