"""A study in plain text."""

from omkrig.report import verdicts
from omkrig.report.inspection import Inspection
from omkrig.report.tables import cost_table, failure_table, field_table, result_tables
from omkrig.report.wording import Table, counted, one_line
from omkrig.study.reading import JournalSource


def summary(journal: JournalSource) -> str:
    """The result and its cost. No kriging model is fitted."""
    study = Inspection(journal)
    result = verdicts.result(study)
    opening = [headline(study), f"Result: {result.answer}", *result.reasons]
    tables = [*result_tables(study), cost_table(study), field_table(study), failure_table(study)]
    parts = ["\n".join(one_line(line, 1000) for line in opening)]
    return "\n\n".join(parts + [_as_text(table) for table in tables if table.rows])


def headline(study: Inspection) -> str:
    iterations = counted(len(study.outcome.history), "iteration")
    return f"{study.description.driver}, seed {study.outcome.seed}, {iterations}"


def _as_text(table: Table) -> str:
    rows = [[one_line(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([table.title, *lines])
