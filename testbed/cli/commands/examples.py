"""List the built-in examples."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this example's scenario file")


def run(arguments: Namespace) -> None:
    from testbed.scenario.loading import example_names, find_scenario

    if arguments.name:
        print(find_scenario(arguments.name).read_text(encoding="utf-8"), end="")
        return
    examples = example_names()
    for name, title in examples.items():
        print(f"{name:{max(map(len, examples))}}  {title}")
