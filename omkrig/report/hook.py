"""The report as one of OpenMDAO's. Every `Problem` loads this module, so it must stay light."""

import sys
from typing import Any

from omkrig.bridge.reporting import register_default_report

NAME = "omkrig"


def register() -> None:
    """The `openmdao_report` entry point."""
    register_default_report(NAME, "Result, trust and progress of an omkrig study", _write)


def _write(problem: Any) -> None:
    outcome: Any = getattr(problem.driver, "outcome", None)
    # An isinstance check would import the whole package for every other driver.
    if not type(outcome).__module__.startswith("omkrig.") or problem.comm.rank != 0:
        return
    try:
        from omkrig.report.page import write_report

        path = write_report(outcome, problem.get_reports_dir() / f"{NAME}.html")
    except Exception as error:
        # Not even a warning, which can be made an error: the study's result must reach the user.
        print(f"omkrig could not write its report: {error!r}", file=sys.stderr)
        return
    if problem.driver.options["disp"]:
        print(f"Report: {path}")
