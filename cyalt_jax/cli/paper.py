"""`cyalt paper`: the paper's whole study, through the public interface alone."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

import cyalt_jax as cy
from cyalt_jax.cli.demo import evaporator_tables
from cyalt_jax.reports.output import figure_formats, results_in, write_figure, write_table

PAPER = cy.datasets.paper_study()
SIMPLE = ("H1", "H2a", "H2b", "H3")
# A run of up to this many is over too soon to be worth checkpoints, or a bar for each study.
_FEW_REPLICATIONS = 10_000
_MOST_FOR_SCORES = 1_000_000


class Run(NamedTuple):
    """The hypotheses that share a truth, along one axis: "units" or "epsilon"."""

    quantity: str
    along: str
    study: cy.Study


def run_paper(out: Path, replications: int, seed: int, formats: Sequence[str] | None) -> None:
    kinds = figure_formats(formats)
    scratch = out / "checkpoint" if replications > _FEW_REPLICATIONS else None
    with results_in(out, scratch):
        _write_study(out, scratch, replications, seed, kinds)


def _write_study(
    out: Path, scratch: Path | None, replications: int, seed: int, kinds: Sequence[str]
) -> None:
    # The example and the scores compile other kernels than the study, so they run beside it.
    with ThreadPoolExecutor(1) as beside:
        example = beside.submit(evaporator_tables, PAPER.betas)
        scores = beside.submit(mean_scores, min(replications, _MOST_FOR_SCORES), seed)
        runs = list(_runs(replications, seed, scratch))
    tables = {"rejection_rates": _rates(runs), "estimates": _estimates(runs)}
    tables["scores"] = scores.result()
    tables["evaporator_estimates"], tables["evaporator_tests"] = example.result()
    for name, table in tables.items():
        write_table(table, out / f"{name}.csv")

    from cyalt_jax.reports.paper_figures import figures

    for name, figure in figures(tables):
        write_figure(figure, out / name, kinds)
    rates = tables["rejection_rates"]
    print(
        f"Wrote {len(rates):,} rejection rates, with the other tables and the figures, to {out}.\n"
        f"Most failed replications behind any rate: {rates['failed'].max()} of {replications:,}."
    )


def _runs(replications: int, seed: int, scratch: Path | None) -> Iterator[Run]:
    truths: dict[tuple[str, tuple[Any, ...]], dict[str, cy.Hypothesis]] = {}
    for name, null in PAPER.hypotheses.items():
        for quantity, truth in (("level", PAPER.truth), ("power", PAPER.alternatives[name])):
            truths.setdefault((quantity, tuple(truth.items())), {})[name] = null
    axes: dict[str, Any] = {
        "epsilon": {"contamination": PAPER.contamination},
        "units": {"units": PAPER.units},
    }
    work = [(*case, along) for case in truths.items() for along in axes]
    shown = tqdm(work, unit=" studies", leave=False, disable=None)
    for number, ((quantity, values), nulls, along) in enumerate(shown):
        study = cy.simulate(
            PAPER.design,
            dict(values),
            hypotheses=nulls,
            betas=PAPER.betas,
            replications=replications,
            seed=seed,
            checkpoint=None if scratch is None else scratch / f"study-{number}",
            progress=False if scratch is None else None,
            **axes[along],
        )
        yield Run(quantity, along, study)


def _rates(runs: Sequence[Run]) -> pd.DataFrame:
    """Both axes pass through K = 200 without outliers, on the same draws; one copy is kept."""
    table = pd.concat([run.study.rates.assign(quantity=run.quantity) for run in runs])
    keys = ["hypothesis", "quantity", "test", "beta", "units", "epsilon"]
    return table.drop_duplicates(keys).sort_values(keys)[[*keys, "rate", "stderr", "failed"]]


def _estimates(runs: Sequence[Run]) -> pd.DataFrame:
    """Each simple hypothesis's estimator under its alternative, along epsilon."""
    tables = []
    for name in SIMPLE:
        study = next(
            run.study
            for run in runs
            if run[:2] == ("power", "epsilon") and name in run.study.settings["hypotheses"]
        )
        table = study.estimates
        label = table["known"].unique()[study.settings["known"].index(PAPER.hypotheses[name].known)]
        tables.append(table[table["known"] == label].assign(hypothesis=name))
    return pd.concat(tables).set_index("hypothesis").reset_index()


def mean_scores(replications: int, seed: int) -> pd.DataFrame:
    """The score at the null under each alternative. It is linear, so the mean counts suffice."""
    model, null = cy.Model(), jax.device_put(np.array(list(PAPER.truth.values())))
    score = jax.jit(
        jax.vmap(lambda c, b: cy.kernels.score(model, PAPER.design, c, b, null), (None, 0))
    )
    where = PAPER.contamination
    rows: list[Mapping[str, Any]] = []
    for name in SIMPLE:
        for epsilon in where.epsilon:
            counts = cy.draw_counts(
                PAPER.design,
                PAPER.alternatives[name],
                replications=replications,
                seed=seed,
                contamination=cy.Contamination(epsilon, group=where.group, cells=where.cells),
            )
            values = np.asarray(score(counts.mean(0), np.array(PAPER.betas)))
            rows += [
                {"hypothesis": name, "parameter": parameter, "beta": beta, "epsilon": epsilon}
                | {"score": values[row, column]}
                for column, parameter in enumerate(PAPER.truth)
                if parameter not in PAPER.hypotheses[name].known
                for row, beta in enumerate(PAPER.betas)
            ]
    return pd.DataFrame(rows)
