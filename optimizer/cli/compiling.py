"""`compile`."""

import click

from switchopt.cli import options
from switchopt.cli.console import say
from switchopt.results.plan_files import to_json


@click.command("compile")
@options.as_json
def compile_command(as_json: bool) -> None:
    """Fill the cache of machine code now, for an image or a cluster."""
    from switchopt.models.kernels.cache import folders
    from switchopt.runs.machine_code import compile_kernels

    compiled, folder = compile_kernels(everything=True), folders()[-1]
    if as_json:
        click.echo(to_json({"path": str(folder), "compiled": compiled}), nl=False)
    else:
        say(f"Compiled {compiled} kernels into {folder}" if compiled else "All kernels are in the cache already")
