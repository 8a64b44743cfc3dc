"""What all figures share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from jaxdiff._model.diffusion import Diffusion, require_model
from jaxdiff._model.system import lower

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fitted(Protocol):
    model: Diffusion


_Drawn: TypeAlias = Diffusion | Fitted
Models: TypeAlias = _Drawn | Sequence[_Drawn] | Mapping[str, _Drawn]


def literal(text: object) -> str:
    """Matplotlib would read $...$ as mathematics, and hide a label that starts with _."""
    text = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return (" " if text.startswith("_") else "") + (text if len(text) < 50 else text[:47] + "...")


def axes(ax: Axes | None, xlabel: object, ylabel: object) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 3.7), layout="tight")[1]
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def labelled(models: Models) -> list[tuple[str, Diffusion]]:
    if isinstance(models, Mapping):
        items: list[tuple[str | None, Any]] = list(models.items())
    else:
        items = [
            (None, each) for each in (models if isinstance(models, list | tuple) else [models])
        ]
    found = []
    for label, each in items:
        model: Any = each if isinstance(each, Diffusion) else getattr(each, "model", each)
        model = lower(model).dynamics
        require_model(model)
        found.append((literal(type(model).__name__ if label is None else label), model))
    return found
