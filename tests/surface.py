"""The public surface of the installed packages, as data. `python -m tests.surface` prints it for a release."""

import argparse
import dataclasses
import importlib
import inspect
import json
import typing

MODULES = (
    *("feeders", "dms", "microgrids", "testbed"),
    *("testbed.report", "microgrids.forecasts", "microgrids.loss_fit"),
)
PACKAGES = ("feeders", "dms", "microgrids", "testbed")


def arguments(function):
    """Each argument's name, kind and default. A default that is an object counts only as being there."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | None) else "object"

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters]


def members(cls):
    """The public attributes of a class, and the arguments of those that are methods."""
    found = dict.fromkeys(getattr(cls, "model_fields", ()))
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    for owner in reversed(cls.__mro__):
        if owner.__module__.partition(".")[0] in PACKAGES:
            for name in vars(owner):
                member = getattr(cls, name, None) if not name.startswith("model_") else None
                found[name] = arguments(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def public_names(module):
    if hasattr(module, "__all__"):
        return module.__all__
    own = (name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__)
    return [name for name in own if not name.startswith("_")]


def describe(thing):
    return {"arguments": arguments(thing) if callable(thing) and not is_error(thing) else None} | (
        {"members": members(thing)} if inspect.isclass(thing) else {}
    )


def is_error(thing):
    return inspect.isclass(thing) and issubclass(thing, Exception)


def flags():
    from testbed.cli.parser import _parser

    commands = next(action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {name: sorted(parser._option_string_actions) for name, parser in commands.choices.items()}


def scenario_keys(kind=None, above=()):
    """The dotted keys under a type, which by default is the scenario."""
    from testbed import Scenario

    kind = kind or Scenario
    if not hasattr(kind, "model_fields") or typing.get_origin(kind):
        return {key for inner in typing.get_args(kind) if inner for key in scenario_keys(inner, above)}
    keys = set()
    for name, field in kind.model_fields.items():
        if (key := field.alias or name) not in above:  # a table may hold its own kind
            keys |= {".".join([*above, key]), *scenario_keys(field.annotation, (*above, key))}
    return keys


def surface():
    modules = {name: importlib.import_module(name) for name in MODULES}
    names = {
        f"{home}:{name}": describe(getattr(module, name))
        for home, module in modules.items()
        for name in public_names(module)
    }
    return {"names": names, "flags": flags(), "keys": sorted(scenario_keys())}


if __name__ == "__main__":
    print(json.dumps(surface()))
