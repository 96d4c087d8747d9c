"""The public interface as plain data: every name, argument, attribute, flag and sinter plug-in."""

import dataclasses
import inspect

import typer.main

import demfit
from demfit.cli.commands import app


def _parameters(function):
    """Each public parameter's name, kind and default, in order."""
    return [
        {"name": p.name, "kind": p.kind.name, "default": None if p.default is p.empty else repr(p.default)}
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def _members(kind):
    """A class's public methods with their parameters, and its other attributes with None."""
    members = {}
    if dataclasses.is_dataclass(kind):
        members = {field.name: None for field in dataclasses.fields(kind) if not field.name.startswith("_")}
    for name in dir(kind):
        if (
            not name.startswith("_")
            and not hasattr(ValueError, name)
            and not (issubclass(kind, dict) and hasattr(dict, name))
        ):
            member = getattr(kind, name)
            members[name] = _parameters(member) if inspect.isfunction(member) else None
    return members


def python_interface():
    public = {name: getattr(demfit, name) for name in demfit.__all__ if name != "plots"}
    public |= {f"plots.{name}": getattr(demfit.plots, name) for name in demfit.plots.__all__}
    interface = {}
    for name, value in public.items():
        if not inspect.isclass(value):
            interface[name] = _parameters(value)
        elif issubclass(value, Exception):
            interface[name] = None
        else:
            interface[name] = _parameters(value)
            interface |= {f"{name}.{member}": found for member, found in _members(value).items()}
    return interface


def command_interface():
    """For each command and each of its flags: whether it is required, takes a value or repeats, and its default."""
    root = typer.main.get_command(app)
    interface = {}
    for command, definition in {"": root, **root.commands}.items():
        for parameter in definition.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                interface[f"{command} {flag}".strip()] = {
                    "required": parameter.required,
                    "switch": getattr(parameter, "is_flag", False),
                    "repeats": parameter.multiple,
                    "default": None if parameter.required else parameter.default,
                }
    return interface


def interface():
    return {"python": python_interface(), "commands": command_interface(), "sinter": sorted(demfit.sinter_decoders())}
