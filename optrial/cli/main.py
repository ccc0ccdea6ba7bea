"""The command line. Each command imports what it needs, so that `--help` is quick."""

import atexit
import gc as gc_module
import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from optrial import __version__
from optrial.errors import OptrialError, within_memory

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="The study's YAML file.")]
RunId = Annotated[str, typer.Argument(help="A run's id, a unique part of it, or `latest`.")]
StorePath = Annotated[
    Path,
    typer.Option("--store", metavar="DIR", help="The folder that keeps runs and cached stages."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Try a setting, as in design.runs=8, without recording an assignment.",
    ),
]
Dask = Annotated[
    str | None,
    typer.Option(
        metavar="local|ADDRESS", help="Spread sweeps, simulations and draws over a Dask cluster."
    ),
]
_STORE = Path(".optrial")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Design experiments, assign treatments, and estimate effects with confidence intervals.

    To begin, run `optrial init` and then `optrial run study.yaml`.

    The exit status is 0 for a result, 2 for bad input, 3 if there is no solution or none was found
    in time, and 1 for any other failure.
    """


@app.command()
def run(
    spec: SpecPath,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The results folder. Default: results/NAME.")
    ] = None,
    store: StorePath = _STORE,
    settings: Settings = None,
    refresh: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STAGE", help="Recompute a stage although it is cached, such as design.solve."
        ),
    ] = None,
    no_server: Annotated[
        bool, typer.Option("--no-server", help="Do not report this run to a Prefect server.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print result.json instead of the summary.")
    ] = False,
    dask: Dask = None,
    reassign: Annotated[
        bool, typer.Option("--reassign", help="Assign all units again. Some may change arm.")
    ] = False,
) -> None:
    """Run a study, print its answer, and write its results folder."""
    from optrial import launch
    from optrial.study.load import parse_changes

    changes = parse_changes(settings or [])
    done = launch.run(
        spec,
        out=out,
        store=store,
        changes=changes,
        refresh=refresh or (),
        server=not no_server,
        dask=dask,
        reassign=reassign,
    )
    print(json.dumps(done.result, indent=1) if as_json else repr(done))


@app.command()
def check(spec: SpecPath, store: StorePath = _STORE, settings: Settings = None) -> None:
    """Check a spec and its files for mistakes, without solving anything."""
    from optrial.cli.check import check_spec
    from optrial.study.load import load_spec, parse_changes

    loaded = load_spec(spec).changed(parse_changes(settings or []))
    if schedule := loaded.study.schedule:
        from optrial.server.endpoint import quiet_prefect

        quiet_prefect()
        from optrial.server.schedules import prefect_schedule

        prefect_schedule(schedule)
    print(check_spec(loaded, store))


@app.command()
def join(
    spec: SpecPath,
    other: Annotated[
        Path | None,
        typer.Argument(
            metavar="[OTHER]",
            help="The other copy's ledger, or a results folder. Default: the store's copy.",
        ),
    ] = None,
    store: StorePath = _STORE,
) -> None:
    """Merge the assignments made in another copy of a study.

    They are added to the ledger, which is the study's record of who got which arm.
    """
    from optrial.ledger.joining import join_ledgers
    from optrial.store.store import Store
    from optrial.study.load import load_spec

    print(join_ledgers(load_spec(spec), Store.open(store), other))


@app.command()
def forget(
    spec: SpecPath,
    ids: Annotated[
        list[str], typer.Argument(metavar="ID...", help="The ids of the people to erase.")
    ],
    out: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="A results folder that the store does not know of."),
    ] = None,
    store: StorePath = _STORE,
) -> None:
    """Erase people's data. Everyone else keeps their arm.

    This covers the study's ledger, the store and the results folders.
    """
    from optrial.erasure.forget import forget_people
    from optrial.store.store import Store
    from optrial.study.load import load_spec

    print(forget_people(load_spec(spec), Store.open(store), ids, out or []))


@app.command()
def init(
    example: Annotated[str, typer.Argument(help="The example's name.")] = "study",
    show_list: Annotated[bool, typer.Option("--list", help="List the examples.")] = False,
) -> None:
    """Copy a working example, with its data, into this folder."""
    from optrial.cli.examples import copy_example, example_texts

    if show_list:
        print(
            "\n".join(
                f"{name:<18}{text.splitlines()[0].lstrip('# ')}"
                for name, text in example_texts().items()
            )
        )
        return
    written = copy_example(example, Path.cwd())
    print(f"Wrote {', '.join(map(str, written))}.\nNext: optrial run {written[0]}")


@app.command()
def serve(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="The folder of specs.")] = Path(),
    port: Annotated[int, typer.Option(min=1, max=65535, help="The web interface's port.")] = 4200,
    host: Annotated[
        str,
        typer.Option(
            help="The address to listen on. Letting other machines in needs OPTRIAL_PASSWORD."
        ),
    ] = "127.0.0.1",
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Also accept this host name, such as a proxy's."),
    ] = None,
    store: StorePath = _STORE,
    dask: Dask = None,
) -> None:
    """Start Prefect's web interface, to run and schedule specs."""
    from optrial.server import serve

    serve.serve(folder, store, host, port, dask, allow_host or ())


@app.command()
def runs(store: StorePath = _STORE) -> None:
    """List the stored runs, oldest first."""
    from optrial.audit.history import list_runs
    from optrial.store.store import Store

    print(list_runs(Store.open(store, create=False)))


@app.command()
def show(
    name: Annotated[
        str, typer.Argument(metavar="[RUN|KEY]", help="A run's id, or the start of a stage's key.")
    ] = "latest",
    store: StorePath = _STORE,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the run's result files here.")
    ] = None,
) -> None:
    """Show a run's answer and stages, or one stage's tables."""
    from optrial.audit.history import show_artifact, show_run
    from optrial.delivery.write_results import write_results_again
    from optrial.store.runs import find_run
    from optrial.store.store import Store

    opened = Store.open(store, create=False)
    if out is None and (text := show_artifact(opened, name)):
        print(text)
        return
    found = find_run(opened, name)
    print(show_run(opened, found))
    if out is not None:
        write_results_again(Store.open(store), found, out)


@app.command()
def diff(first: RunId, second: RunId = "latest", store: StorePath = _STORE) -> None:
    """Compare the results, settings and stages of two runs."""
    from optrial.audit.history import diff_runs
    from optrial.store.runs import find_run
    from optrial.store.store import Store

    opened = Store.open(store, create=False)
    print(diff_runs(opened, find_run(opened, first), find_run(opened, second)))


@app.command()
def verify(run: RunId = "latest", store: StorePath = _STORE) -> None:
    """Recompute a run's figures, and check that its files are unaltered."""
    from optrial.audit.verify import closing_line, verify_run
    from optrial.store.runs import find_run
    from optrial.store.store import Store

    opened = Store.open(store, create=False)
    lines = []
    for line in verify_run(opened, find_run(opened, run)):
        lines.append(line)
        print(line, flush=True)
    print(closing_line(lines))


@app.command()
def gc(
    keep: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Keep only each study's newest N runs. Default: all."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only say what would be removed.")
    ] = False,
    store: StorePath = _STORE,
) -> None:
    """Free disk space by removing stored results that no run uses."""
    from optrial.store.collect import collect
    from optrial.store.store import Store

    garbage = collect(Store.open(store, create=store.is_dir()), keep, dry_run)
    for old in garbage.runs:
        print(f"run {old.id} of {old.name}")
    verb = "Would remove" if dry_run else "Removed"
    print(
        f"{verb} {len(garbage.runs)} runs and {len(garbage.folders)} artifacts"
        f" ({garbage.size / 1e6:.1f} MB)."
    )


@app.command()
def schema() -> None:
    """Print the spec's JSON Schema, for editors."""
    from optrial.study.spec import Study

    print(json.dumps(Study.model_json_schema(), indent=1))


def main() -> None:
    """Run the command line, and turn each expected failure into a message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    # A command makes few cycles, but the collector would search all its imports again and again.
    gc_module.set_threshold(100_000)
    atexit.register(gc_module.freeze)
    try:
        with within_memory("in this command"):
            app()
    except OptrialError as error:
        print(f"error: {error}", file=sys.stderr)
        _leaving(error.exit_status)
        sys.exit(error.exit_status)
    except SystemExit as ending:
        if ending.code == 130:  # a second Ctrl-C: do not wait for the solver's threads
            os._exit(130)
        _leaving(ending.code if isinstance(ending.code, int) else 0)
        raise


def _leaving(status: int) -> None:
    if "prefect" in sys.modules:
        from optrial.server.endpoint import exit_without_the_server

        sys.stdout.flush()
        exit_without_the_server(status)
