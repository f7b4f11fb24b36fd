"""The commands and their options."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from cyalt_jax import __version__
from cyalt_jax.atomic import expanded

app = typer.Typer(
    help="Robust inference for accelerated life tests.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _from_home(value: object) -> object:
    return expanded(value) if isinstance(value, Path) else value


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False, callback=_from_home)


Replications = Annotated[int, typer.Option(min=1, help="Replications for each setting.")]
Seed = Annotated[int, typer.Option(min=0, help="Seed of the random numbers.")]
Folder = Annotated[Path, _option("DIR", "Folder for the tables and figures.")]
Formats = Annotated[
    list[str] | None, _option("FORMAT", "Figure format: png (default), pdf or svg.", "--format")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"cyalt-jax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(replications: Replications = 1000) -> None:
    """Show the paper's example, and a classical test losing its level."""
    from cyalt_jax.cli.demo import run_demo

    run_demo(replications)


@app.command()
def paper(
    out: Folder, replications: Replications = 1000, seed: Seed = 0, formats: Formats = None
) -> None:
    """Reproduce the paper's simulation study and evaporator table."""
    from cyalt_jax.cli.paper import run_paper

    run_paper(out, replications, seed, formats)


@app.command()
def simulate(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study's settings.")],
    out: Annotated[
        Path | None, _option("DIR", "Folder for results. Default: STUDY-results.")
    ] = None,
    checkpoint: Annotated[
        Path | None, _option("DIR", "Keep checkpoints here, not only while the study runs.")
    ] = None,
    workers: Annotated[int | None, _option("N", "Threads. Default: all cores.")] = None,
    formats: Formats = None,
) -> None:
    """Run a Monte Carlo study. If it is interrupted, the same command resumes it."""
    if workers is not None and 0 < workers < (os.cpu_count() or 1) and "jax" not in sys.modules:
        # XLA would spread even one worker over a thread for every core. It reads this on starting.
        os.environ.setdefault("PJRT_NPROC", str(workers))
    from cyalt_jax.cli.study import run_study

    run_study(expanded(study), out, checkpoint, workers, formats)


@app.command()
def analyze(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A CSV, TSV, xlsx, xls or ods file; - for standard input."
        ),
    ],
    distribution: Annotated[
        str | None,
        _option(
            "NAME",
            "lognormal, weibull, loglogistic, exponential, gamma, generalized-gamma, "
            "birnbaum-saunders or burr; limited-NAME if some units never fail; WEAK+MAIN for a "
            "mixture. For causes of failure, one name or wear=weibull,shock=exponential. "
            "Default: the data choose among the first three.",
        ),
    ] = None,
    link: Annotated[
        str | None,
        _option(
            "LINK",
            "loglinear, arrhenius, eyring, inverse-power, temperature-humidity, none, or a formula "
            'such as "arrhenius(celsius) + log(voltage) + vendor". Default: what the columns '
            "suggest.",
        ),
    ] = None,
    unit: Annotated[
        str | None, _option("UNIT", "celsius, kelvin or fahrenheit, if the file does not say.")
    ] = None,
    beta: Annotated[
        list[str] | None, _option("LIST", "Robustness, such as 0,0.4 (default) or auto.")
    ] = None,
    use: Annotated[
        str | None,
        _option(
            "STRESS", 'Use condition: 0.2, 55C, "cyclic(0, 0.27, 0.5)" or "celsius=40,vendor=A".'
        ),
    ] = None,
    quantile: Annotated[
        list[str] | None, _option("LIST", "Failed shares to give the life for. Default: 0.1,0.5.")
    ] = None,
    time: Annotated[list[str] | None, _option("LIST", "Times to give the reliability at.")] = None,
    period: Annotated[
        list[str] | None, _option("LIST", "Lengths of time to forecast the failures in.")
    ] = None,
    fleet: Annotated[
        list[str] | None, _option("LIST", "Units in use, by age. Default: the test's survivors.")
    ] = None,
    ages: Annotated[list[str] | None, _option("LIST", "Their ages. Default: new.")] = None,
    known: Annotated[list[str] | None, _option("NAME=VALUE", "A parameter to hold fixed.")] = None,
    start: Annotated[
        list[str] | None, _option("NAME=VALUE", "A starting value to try, for every parameter.")
    ] = None,
    test: Annotated[
        list[str] | None, _option("NULL", 'A null, such as "alpha1=0". Repeat for several.')
    ] = None,
    tolerate: Annotated[
        float | None, _option("SHARE", "P-values that hold with this share of outliers.")
    ] = None,
    bootstrap: Annotated[
        int | None,
        _option(
            "N",
            "P-values from N bootstrap replications; 0 for large-sample ones. Default: the Wald "
            "test's by the bootstrap if the sample is small.",
        ),
    ] = None,
    goodness: Annotated[
        int | None, _option("N", "Bootstrap replications for goodness of fit; 0 leaves it out.")
    ] = None,
    confidence: Annotated[float, typer.Option(help="Confidence of the limits.")] = 0.95,
    limits: Annotated[
        str | None,
        _option("METHOD", "adjusted-profile (default), profile, large-sample, bca or percentile."),
    ] = None,
    side: Annotated[
        str, _option("SIDE", "Limits on life: both (default), or one-sided, lower or upper.")
    ] = "both",
    time_unit: Annotated[
        str | None, _option("NAME", "What to call the unit of time, if the file does not say.")
    ] = None,
    covariance: Annotated[
        str,
        _option(
            "KIND", "expected (default; observed for lifetimes at beta 0), observed or empirical."
        ),
    ] = "expected",
    loss: Annotated[
        str | None,
        _option("NAME", "dpd (the paper's), log-time or gamma. Default: what the data suit."),
    ] = None,
    seed: Seed = 0,
    schedule: Annotated[
        list[str] | None, _option("LIST", "The true inspection times: once, or once per group.")
    ] = None,
    stresses: Annotated[
        list[str] | None,
        _option(
            "STRESS",
            'For a file with no stresses: "steps([293, 353], [500])"; once, or once per group.',
        ),
    ] = None,
    columns: Annotated[
        list[str] | None, _option("ROLE=HEADER", "What a column holds, such as count=Failed.")
    ] = None,
    codes: Annotated[
        list[str] | None,
        _option("KIND=CODE", "What a status code means: failed, censored, left or interval."),
    ] = None,
    cumulative: Annotated[
        bool | None,
        typer.Option(help="Whether the failures are running totals.", show_default=False),
    ] = None,
    start_date: Annotated[
        str | None, _option("DATE", "When the test began, if the readouts are dated.")
    ] = None,
    assume_lifetimes: Annotated[
        bool,
        typer.Option(
            "--assume-lifetimes", help="Read a file that looks like degradation or repairs."
        ),
    ] = False,
    layout: Annotated[
        str | None, _option("NAME", "standard, readout, one-shot, paper or exact.")
    ] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _option("NAME", "The file's encoding.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    json: Annotated[Path | None, _option("FILE", "Write JSON; - for standard output.")] = None,
    csv: Annotated[Path | None, _option("DIR", "Write each table as CSV.")] = None,
    latex: Annotated[Path | None, _option("FILE", "Write LaTeX tables.")] = None,
    html: Annotated[Path | None, _option("FILE", "Write a self-contained report.")] = None,
) -> None:
    """Fit, test and predict life from a file of counts or lifetimes."""
    from cyalt_jax.reports.exports import Destinations
    from cyalt_jax.reports.request import Request, analysed, data_from

    destinations = Destinations(json, csv, latex, html)
    destinations.check(expanded(file))
    reading: dict[str, Any] = {
        "layout": layout,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "cumulative": cumulative,
        "start_date": start_date,
        "assume_lifetimes": assume_lifetimes,
    }
    request = Request(
        distribution=distribution,
        link=link,
        unit=unit,
        betas=beta or ["0,0.4"],
        use=use,
        quantiles=quantile or [],
        times=time or [],
        periods=period or [],
        fleet=fleet or [],
        ages=ages or [],
        known=known or [],
        start=start or [],
        nulls=test or [],
        tolerate=tolerate,
        bootstrap=bootstrap,
        goodness=goodness,
        confidence=confidence,
        limits=limits,
        side=side,
        time_unit=time_unit,
        covariance=covariance,
        loss=loss,
        seed=seed,
    )
    analysis = analysed(
        file, lambda: data_from(file, schedule, stresses, columns, reading, codes, link), request
    )
    destinations.write(analysis)
