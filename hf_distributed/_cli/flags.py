"""Turning the classes of options into a command's arguments and flags."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, Field, fields, is_dataclass
from typing import Annotated, Any

import typer


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter that is a class of options by that class's fields."""
    declared = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in declared if is_dataclass(p.annotation)}

    def gather(**given: object) -> None:
        for name, kind in groups.items():
            given[name] = kind(**{item.name: given.pop(item.name) for item in fields(kind)})
        command(**given)

    parameters: list[inspect.Parameter] = []
    for parameter in declared:
        if kind := groups.get(parameter.name):
            parameters += map(_parameter, _own_first(kind))
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
    gather.__doc__, gather.__name__ = command.__doc__, command.__name__
    gather.__dict__["__signature__"] = inspect.Signature(parameters)
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gather


def _own_first(kind: type) -> list[Field]:
    """The fields, with the inherited ones last, as they matter least."""
    return sorted(fields(kind), key=lambda item: item.name not in inspect.get_annotations(kind))


def _parameter(item: Field) -> inspect.Parameter:
    about, flag = item.metadata["help"], f"--{item.name.replace('_', '-')}"
    if "metavar" not in item.metadata:
        role = typer.Argument(help=about, metavar=item.name.upper())
    elif item.metadata["metavar"] or item.default is False:
        role = typer.Option(flag, help=about, metavar=item.metadata["metavar"])
    else:
        role = typer.Option(f"{flag}/--no-{flag[2:]}", help=about)
    return inspect.Parameter(
        item.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if item.default is MISSING else item.default,
        annotation=Annotated[item.type, role],
    )
