import importlib
import pkgutil

import click

import benchmarks


def _commands() -> list[click.Command]:
    """Each click command that a module of this package defines."""
    names = [one.name for one in pkgutil.iter_modules(benchmarks.__path__, "benchmarks.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    members = (member for module in modules for member in vars(module).values())
    return [member for member in members if isinstance(member, click.Command)]


if __name__ == "__main__":
    click.Group("benchmark", _commands())(prog_name="scripts/benchmark")
