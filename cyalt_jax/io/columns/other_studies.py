"""Refusing the tables of studies that record no lifetimes."""

from cyalt_jax.io.columns.degradation import sign_of_degradation
from cyalt_jax.io.columns.repairs import sign_of_repairs
from cyalt_jax.io.columns.survey import Column
from cyalt_jax.io.columns.table import Table


def refuse_other_studies(table: Table) -> None:
    if table.options.assume_lifetimes or table.stored:
        return
    columns = [Column(table, at) for at in range(len(table.roles))]
    if sign := sign_of_degradation(table, columns):
        kind = "measurements of degradation"
        remedy = "Give the time at which each unit crossed a failure threshold, and a status."
    elif sign := sign_of_repairs(table, columns):
        kind = "a log of repairs (recurrent events), where the same machines fail again and again"
        remedy = "Keep each machine's first failure, or its last time if it had none."
    else:
        return
    raise table.error(
        f"this looks like {kind}: {sign}. cyalt-jax analyses the time to one failure of each unit. "
        f"{remedy} If the rows are such lifetimes after all, pass assume_lifetimes=True."
    )
