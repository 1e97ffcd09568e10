"""The figures behind `omkrig.report.plots` and the report."""
