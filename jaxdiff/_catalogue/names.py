"""The built-in models, by the names that the command line and study files use."""

import difflib
import inspect
import re
from collections.abc import Mapping

from jaxdiff._catalogue import extended_vasicek, gaussian, jumps, short_rates, square_root
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.errors import ModelError

_MODULES = gaussian, square_root, short_rates, extended_vasicek, jumps


def kebab(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower()


def built_in() -> dict[str, type[Diffusion]]:
    return {
        kebab(name): member
        for module in _MODULES
        for name, member in vars(module).items()
        if inspect.isclass(member) and issubclass(member, Diffusion)
        if not name.startswith("_") and not inspect.isabstract(member)
    }


def by_name(name: str, others: Mapping[str, type[Diffusion]] | None = None) -> type[Diffusion]:
    models = built_in() | dict(others or {})
    for known, model in models.items():
        if re.sub(r"[-_ ]", "", name).lower() == known.replace("-", ""):
            return model
    guesses = difflib.get_close_matches(name.lower(), models, n=1)
    hint = f" Did you mean {guesses[0]}?" if guesses else ""
    raise ModelError(f"There is no model {name!r}.{hint} The models are {', '.join(models)}.")
