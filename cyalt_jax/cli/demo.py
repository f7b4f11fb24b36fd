"""`cyalt demo`."""

from collections.abc import Sequence

import pandas as pd

import cyalt_jax as cy


def evaporator_tables(betas: Sequence[float]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The estimates and the tests of the paper's example."""
    data = cy.datasets.evaporator()
    estimates = [
        {"beta": beta, "parameter": name, "estimate": value, "stderr": fit.stderr[name]}
        for beta in betas
        for fit in [cy.fit(data, beta=beta)]
        for name, value in fit.params.items()
    ]
    tests = [
        test(data, null, beta=beta).to_frame().assign(hypothesis=name)
        for name, null in cy.datasets.evaporator_hypotheses().items()
        for test in (cy.wald_test, cy.rao_test)
        for beta in betas
    ]
    return pd.DataFrame(estimates), pd.concat(tests, ignore_index=True)


def run_demo(replications: int) -> None:
    paper = cy.datasets.paper_study()
    print("The paper's evaporator test: 200 units under two cyclic stresses (simulated counts).")
    print(f"{cy.Model().equation}\nCompiling takes a few seconds.", flush=True)
    estimates, tests = evaporator_tables(paper.betas)
    pairs = zip(estimates["estimate"], estimates["stderr"], strict=True)
    estimates["text"] = [f"{value:.4f} ({error:.4f})" for value, error in pairs]
    _show(
        "Estimates (standard errors). beta = 0 is maximum likelihood.",
        estimates,
        "parameter",
        "text",
    )
    nulls = "\n".join(f"  {name}: {h}" for name, h in cy.datasets.evaporator_hypotheses().items())
    tests["column"] = tests["hypothesis"] + " " + tests["test"].str.capitalize()
    title = f"Test statistics. The 5% critical value is 7.81 for A, and 3.84 for B and C.\n{nulls}"
    _show(title, tests, "column", "statistic")

    outliers = cy.Contamination([0, 0.05, 0.1], group=0, cells=[0, 1, 2])
    rates = cy.simulate(
        paper.design,
        paper.truth,
        hypotheses=paper.hypotheses["H1"],
        tests="wald",
        betas=[0, 0.4, 1],
        contamination=outliers,
        replications=replications,
    ).rates
    rates["column"] = [f"{epsilon:.0%} outliers" for epsilon in rates["epsilon"]]
    rates["text"] = [
        f"{r:.3f} ({s:.3f})" for r, s in zip(rates["rate"], rates["stderr"], strict=True)
    ]
    title = (
        "How often a 5% Wald test rejects a true null (Monte Carlo standard errors), when some of\n"
        f"one group's units fail early. {replications:,} replications, "
        f"{rates['failed'].max()} failed."
    )
    _show(title, rates, "column", "text")
    print("\nOutliers wreck the classical test (beta = 0). A larger beta slows the loss of level.")


def _show(title: str, table: pd.DataFrame, column: str, value: str) -> None:
    wide = table.pivot(index="beta", columns=column, values=value)[table[column].unique()]
    text = wide.reset_index().to_string(
        index=False, float_format="{:.2f}".format, formatters={"beta": "{:g}".format}, col_space=7
    )
    print(f"\n{title}\n\n{text}", flush=True)
