"""The long simulations behind the claims: `python benchmarks/accuracy.py [SECTION ...]`."""

from claims import choices, intervals, levels, minima, paper_study, planning, tolerance
from verdicts import run_sections

if __name__ == "__main__":
    run_sections(
        paper_study.paper,
        minima.search,
        planning.planning,
        intervals.coverage,
        levels.models,
        choices.selection,
        choices.diagnostics,
        tolerance.tolerance,
        tolerance.tolerance_panel,
        levels.bootstrap,
        planning.design,
    )
