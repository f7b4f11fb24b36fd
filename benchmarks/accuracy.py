"""The long simulations behind the claims: `python benchmarks/accuracy.py [SECTION ...]`."""

from claims import choices, intervals, levels, lifetimes, minima, paper_study, planning, tolerance
from verdicts import run_sections

if __name__ == "__main__":
    run_sections(
        paper_study.paper,
        minima.search,
        minima.wide_search,
        minima.batches,
        planning.planning,
        planning.prediction,
        intervals.coverage,
        intervals.tails,
        intervals.tails_with_outliers,
        intervals.changing_stress,
        intervals.changing_factor,
        intervals.few_failures,
        intervals.bootstrap_limits,
        intervals.small_groups,
        intervals.empirical,
        levels.levels,
        levels.models,
        levels.own_models,
        choices.selection,
        choices.comparison,
        choices.diagnostics,
        tolerance.tolerance,
        tolerance.tolerance_panel,
        levels.bootstrap,
        planning.design,
        lifetimes.censoring,
        lifetimes.fixed_failures,
        lifetimes.fine_grid,
        lifetimes.batches_of_lifetimes,
        lifetimes.checks_of_lifetimes,
    )
