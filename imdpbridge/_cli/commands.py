"""The commands. Each is a call of the Python interface, and a print."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import imdpbridge
from checkers.settings import Settings
from imdpbridge._cli.console import (
    Changes,
    Checker,
    Cluster,
    Constants,
    Cores,
    Force,
    Formats,
    Json,
    Method,
    ModelPath,
    Out,
    Output,
    Precision,
    Prism,
    ResultPath,
    Seed,
    StudyPath,
    Timeout,
    Verbose,
    constants_of,
    one_value_each,
    several_values_each,
    working,
)
from imdpbridge._study.examples import study_name
from imdpbridge._views.text import command_line, interval, table

app = typer.Typer(
    help="PCTL bounds for a stochastic system that is known only by a simulator or a log.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show(
    result: "imdpbridge.Bounds | imdpbridge.Comparison | imdpbridge.Confirmation | imdpbridge.LipschitzResult",
    as_json: bool,
    *notes: str,
) -> None:
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else "\n".join([repr(result), *notes]))


def _show_result(result: "imdpbridge.Result", as_json: bool, is_verbose: bool, *notes: str) -> None:
    from imdpbridge._views.summaries import at_a_glance

    if as_json or is_verbose:
        _show(result, as_json, *notes)
    else:
        print(at_a_glance(result), *notes, sep="\n")


def _changed(study: Path, changes: list[str] | None) -> "imdpbridge.Study":
    """The study with those changes. It is read before a job's slow imports, so that a fault in it is told at once."""
    from imdpbridge._study.study import Study, changed_study

    values = one_value_each(changes)
    return changed_study(study, values) if values else Study.load(study)


def _wrote(folder: Path | None) -> list[str]:
    return [f"Results are in {folder}"] if folder else []


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"imdpbridge {imdpbridge.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    if hasattr(sys.stdout, "reconfigure"):  # A name that the terminal cannot show must not cost the answer.
        sys.stdout.reconfigure(errors="backslashreplace")


@app.command()
def run(
    study: StudyPath,
    out: Out = None,
    method: Method = None,
    checker: Checker = "auto",
    seed: Seed = None,
    as_json: Json = False,
    formats: Formats = None,
    precision: Precision = Settings.precision,
    timeout: Timeout = Settings.timeout,
    prism: Prism = None,
    workers: Cores = None,
    cluster: Cluster = None,
    sharpen: Annotated[
        bool | None, Option("--sharpen/--no-sharpen", help="Tighten the bounds on a lattice. Default: as in the study.")
    ] = None,
    changes: Changes = None,
    verbose: Verbose = False,
) -> None:
    """From a study to bounds on the grid. Results go to results/NAME by default."""
    with working():
        out = out or Path("results", study_name(study))
        given = _changed(study, changes)
        result = imdpbridge.run(
            given,
            out=out,
            method=method,
            seed=seed,
            formats=formats or (),
            workers=workers,
            cluster=cluster,
            checker=checker,
            precision=precision,
            timeout=timeout,
            prism=prism,
            sharpen=sharpen,
        )
    _show_result(result, as_json, verbose, f"Results are in {out}: open report.html")


@app.command()
def ask(
    result: ResultPath,
    properties: Annotated[list[str], Argument(metavar="PROPERTY...", help="Formulas, or .props files.")],
    out: Out = None,
    as_json: Json = False,
    formats: Formats = None,
    timeout: Timeout = Settings.timeout,
    workers: Cores = None,
    verbose: Verbose = False,
) -> None:
    """Other properties from a saved result, with no new samples."""
    with working():
        saved = imdpbridge.Result.load(result)
        answer = saved.ask(properties, out=out, formats=formats or (), timeout=timeout, workers=workers)
    _show_result(answer, as_json, verbose, *_wrote(out))


@app.command()
def confirm(
    result: ResultPath,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the model, its properties and a README.")],
    checker: Annotated[str, Option(metavar="C", help="auto, storm or prism.")] = "auto",
    entries: Annotated[float | None, Option(metavar="N", help="The most that the model may have.")] = None,
    closed_loop: Annotated[bool, Option("--closed-loop", help="Check the chain under the result's strategy.")] = False,
    as_json: Json = False,
    timeout: Timeout = Settings.timeout,
    prism: Prism = None,
    workers: Cores = None,
) -> None:
    """Have Storm or PRISM bound a saved result's properties. Status 1 if their bounds and ours do not meet."""
    with working():
        confirmation = imdpbridge.Result.load(result).confirm(
            out=out,
            checker=checker,
            entries=entries,
            closed_loop=closed_loop,
            timeout=timeout,
            prism=prism,
            workers=workers,
        )
    _show(confirmation, as_json, f"The model is in {out}: read README.md")
    raise typer.Exit(0 if confirmation.agrees else 1)


@app.command()
def sweep(
    study: StudyPath,
    values: Annotated[
        list[str],
        Option("--set", metavar="KEY=V1,V2", help="Values of a key, or a range FIRST:STEP:LAST. May be repeated."),
    ],
    out: Out = None,
    export: Annotated[str | None, Option(metavar="SUFFIX", help="Export each model in this format.")] = None,
    as_json: Json = False,
    formats: Formats = None,
    timeout: Timeout = Settings.timeout,
    workers: Cores = None,
    cluster: Cluster = None,
) -> None:
    """Run every combination of some values: a table and plots. Results go to results/NAME-sweep by default."""
    with working():
        from imdpbridge._views.sweep_table import table_json, table_text

        out, wanted = out or Path("results", f"{study_name(study)}-sweep"), several_values_each(values)
        frame = imdpbridge.sweep(
            study,
            wanted,
            out=out,
            export=export,
            formats=formats or (),
            timeout=timeout,
            workers=workers,
            cluster=cluster,
        )
    if as_json:
        print(json.dumps(table_json(frame), allow_nan=False))
    else:
        print(table_text(frame), f"Results are in {out}: open report.html", sep="\n")


@app.command()
def build(
    study: StudyPath,
    output: Output,
    method: Method = None,
    seed: Seed = None,
    workers: Cores = None,
    cluster: Cluster = None,
    changes: Changes = None,
    force: Force = False,
) -> None:
    """The abstraction alone, stored exactly."""
    with working():
        given = _changed(study, changes)
        model = imdpbridge.build(
            given, output=output, method=method, seed=seed, workers=workers, cluster=cluster, force=force
        )
    print(f"Wrote {output}: {model.states:,} states, {model.choices:,} choices, {model.entries:,} entries")


@app.command()
def lipschitz(
    study: StudyPath,
    out: Out = None,
    seed: Seed = None,
    as_json: Json = False,
    precision: Annotated[
        float | None, Option(metavar="P", help="Also say how many samples give a range of +- P.")
    ] = None,
    formats: Formats = None,
    workers: Cores = None,
    cluster: Cluster = None,
    changes: Changes = None,
) -> None:
    """Estimate the Lipschitz constant of the transition density. --out adds plots."""
    with working():
        given = _changed(study, changes)
        result = imdpbridge.lipschitz(
            given, out=out, seed=seed, formats=formats or (), workers=workers, cluster=cluster
        )
        needed = None if precision is None else result.samples_for(precision)
    if precision is None:
        _show(result, as_json, *_wrote(out))
    elif as_json:
        print(json.dumps(result.to_dict() | {"precision": precision, "samples_needed": needed}))
    else:
        cost = f"needs about {needed:.2g} samples" if needed else "is out of reach"
        _show(result, False, f"A range of +- {precision:g} {cost}.", *_wrote(out))


@app.command()
def export(
    model: Annotated[Path, Argument(metavar="MODEL", help="A model file, or the .json file of a strategy.")],
    output: Output,
    properties: Annotated[
        list[str] | None, Option("--property", metavar="P", help="A formula or .props file. Default: the study's.")
    ] = None,
    constants: Constants = None,
    name: Annotated[
        str | None, Option("--name", metavar="PREFIX", help="For the names in a .c file. Default: imdpbridge.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a model or a strategy for other tools. A strategy is .c or .csv. A model comes with its commands."""
    if model.suffix.lower() == ".json":
        with working():
            if properties or constants:
                raise imdpbridge.InputError("--property and --const are for a model, and not for a strategy.")
            imdpbridge.Strategy.load(model).export(output, name=name, force=force)
        print(f"Wrote {output}")
        return
    with working():
        from abstraction.imdp.controller import SUFFIXES

        if name is not None or output.suffix.lower() in SUFFIXES:
            raise imdpbridge.InputError(
                f".c, .csv and --name are for a strategy, such as RESULT/strategy.json, and {model} is no .json file."
            )
        commands = imdpbridge.export(model, output, properties or None, constants=constants_of(constants), force=force)
    print(f"Wrote {output}. Check it with:", *(f"  {command}" for command in commands), sep="\n")


@app.command()
def check(
    model: ModelPath,
    properties: Annotated[list[str], Argument(metavar="PROPERTY...", help="PCTL formulas, or .props files.")],
    checker: Checker = "auto",
    as_json: Json = False,
    strategy: Annotated[Path | None, Option(metavar="FILE", help="Save the first property's strategy.")] = None,
    precision: Precision = Settings.precision,
    timeout: Timeout = Settings.timeout,
    prism: Prism = None,
    constants: Constants = None,
    force: Force = False,
) -> None:
    """Check PCTL on a model, and say what the values are worth. Status 2 if a line of a file is left unanswered."""
    with working():
        if strategy:
            from abstraction.imdp.strategy import strategy_outputs

            strategy_outputs(strategy, force).require_free([strategy])
        bounds = imdpbridge.check(
            model,
            properties,
            checker=checker,
            precision=precision,
            timeout=timeout,
            prism=prism,
            constants=constants_of(constants),
        )
        if strategy:
            if bounds.strategy is None:
                raise imdpbridge.InputError(
                    f"{bounds.property} has no strategy. Ask for Pmax or Pmin, with no filter. "
                    "A lower step bound needs an upper one."
                )
            bounds.strategy.save(strategy, force=force)
    _show(bounds, as_json)
    if bounds.left:
        count = len(bounds.left)
        print(f"Error: {count} of {count + 1 + len(bounds.further)} properties were left unanswered.", file=sys.stderr)
        raise typer.Exit(2)


@app.command("map")
def map_values(
    model: ModelPath,
    values: Annotated[Path, Argument(metavar="VALUES", help="A vector, log or strategy from PRISM or Storm.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for cells.csv and map.png.")],
    complement: Annotated[bool, Option("--complement", help="Take 1 minus each value.")] = False,
    formats: Formats = None,
    constants: Constants = None,
) -> None:
    """Put the values of your own run on the grid. They may come from PRISM or Storm."""
    with working():
        loaded = imdpbridge.load_model(model, constants=constants_of(constants))
        mapped = imdpbridge.map_values(loaded, values, out=out, complement=complement, formats=formats or ())
    print(repr(mapped), *_wrote(out), sep="\n")


@app.command()
def compare(
    study: StudyPath,
    out: Out = None,
    seed: Seed = None,
    as_json: Json = False,
    runs: Annotated[int | None, Option(metavar="N", help="Simulated runs from each cell.")] = None,
    formats: Formats = None,
    timeout: Timeout = Settings.timeout,
    prism: Prism = None,
    workers: Cores = None,
    cluster: Cluster = None,
    changes: Changes = None,
) -> None:
    """Methods, checkers and simulation side by side. Status 1 if a guarantee or a checker fails."""
    with working():
        given = _changed(study, changes)
        comparison = imdpbridge.compare(
            given,
            out=out,
            seed=seed,
            runs=runs,
            formats=formats or (),
            timeout=timeout,
            prism=prism,
            workers=workers,
            cluster=cluster,
        )
    _show(comparison, as_json, *_wrote(out))
    raise typer.Exit(0 if comparison.ok else 1)


@app.command()
def example(
    name: Annotated[str | None, Argument(metavar="[NAME]")] = None,
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="Default: NAME.")] = None,
) -> None:
    """List the case studies, or copy one out."""
    with working():
        path = name and imdpbridge.example(name, folder or name)
    if path:
        command = "lipschitz" if str(name).startswith("lipschitz") else "run"
        print(f"Copied. Try: {command_line(['imdpbridge', command, str(path)])}")
    else:
        print(table(list(imdpbridge.examples().items())))


@app.command("paper-tables")
def paper_tables(
    full: Annotated[bool, Option("--full", help="The rows of 5e7 and 1e8 samples too.")] = False,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Make the paper's Lipschitz estimates again. The printed figures stand beside them."""
    with working():
        rows = imdpbridge.paper_tables(full=full, seed=seed)
    lines = [
        [
            row["study"],
            f"{row['samples']:.2g}",
            row["truth"],
            f"{row['estimate']:.3g}",
            interval(*row["range"]),
            "yes" if row["holds"] else "NO",
            row["printed"],
        ]
        for row in rows
    ]
    header = ["study", "samples", "true L", "estimate", "range", "holds", "the paper"]
    print(json.dumps({"rows": rows}) if as_json else table([header, *lines]))


@app.command("paper-figures")
def paper_figures(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the figures.")],
    printed: Annotated[bool, Option("--printed", help="With the paper's own variants of the methods.")] = False,
    seed: Seed = None,
    formats: Formats = None,
) -> None:
    """Draw the paper's figures again. They show three methods at two widths, and the strategies."""
    with working():
        imdpbridge.paper_figures(out=out, printed=printed, seed=seed, formats=formats or ())
    print(f"Results are in {out}")
