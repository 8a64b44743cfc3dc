"""Models and measurements by name, for the command line and study files."""

import re
from fractions import Fraction
from typing import Any

import jaxdiff as jd
from jaxdiff._runtime.errors import ModelError

_SIZED = {"vector-ou": 2, "gaussian-factors": 3, "cir-factors": 2, "splines": 6}  # usual sizes
USUAL = "vasicek,cir,ckls"
OBSERVED = (
    "averaged, noisy, counts, returns or only:STATE; settings follow colons, as in averaged:1/12, "
    "noisy:0.002 or returns:heavy"
)


def by_name(text: str) -> "type[jd.Diffusion]":
    """Such as cir, heston, gaussian-factors:2, shadow-afns or switching-cir:sigma:3."""
    from jaxdiff._catalogue import names as catalogue

    name, *settings = (part.strip() for part in text.split(":"))
    name = re.sub("[_ ]", "-", name.lower())
    counts = [int(each) for each in settings if each.isdecimal() and len(each) < 9]
    prefix, _, rest = name.partition("-")
    if prefix == "switching" and rest:
        switched = [each for each in settings if not each.isdecimal()] or ["sigma"]
        return jd.switching(by_name(rest), *switched, regimes=(counts or [2])[0])
    if prefix == "shadow" and rest:
        gaussian: Any = by_name(":".join([rest, *settings]))
        return jd.shadow_rate(gaussian)
    if name in _SIZED and len(settings) == len(counts) <= 1:
        return getattr(jd, name.replace("-", "_"))(*(counts or [_SIZED[name]]))
    if settings:
        raise ModelError(f"The model {name} has no setting {settings[0]!r}.")
    several: dict[str, Any] = {"heston": jd.Heston, "cev-volatility": jd.CEVVolatility}
    several |= {"bates": jd.Bates, "andersen-lund": jd.AndersenLund, "afns": jd.AFNS, "g2": jd.G2}
    return catalogue.by_name(text, several)


def _plain(name: str | None) -> str:
    return re.sub("[-_ ]", "", (name or "").lower())


def is_for_curves(name: str | None) -> bool:
    """Whether the name is that of a term-structure model, whose data is a panel of yields."""
    return _plain(name).startswith(("afns", "gaussianfactors", "cirfactors", "shadow"))


def is_hull_white(name: str | None) -> bool:
    """It needs a curve, so `by_name` does not give it."""
    return _plain(name) == "hullwhite"


def measurement(text: str | None) -> "jd.Measurement | None":
    name, *settings = (text or "").strip().split(":")
    try:
        match name.lower(), settings:
            case "", []:
                return None
            case "averaged", [] | [_]:
                return jd.Averaged(*(float(Fraction(each)) for each in settings))
            case "noisy", [] | [_] | [_, "heavy"]:
                noise = [float(each) for each in settings if each != "heavy"]
                return jd.Noisy(noise[0] if noise else None, "heavy" in settings)
            case "counts", []:
                return jd.Counts()
            case "returns", [] | ["heavy"]:
                return jd.Returns(bool(settings))
            case "only", [_, *_]:
                return jd.Only(*(int(each) if each.isdecimal() else each for each in settings))
    except (ValueError, ArithmeticError):
        pass
    raise ModelError(f"What is observed must be {OBSERVED}, not {text!r}.")


def candidate(text: str) -> Any:
    """A model, and after a plus what is observed of it: vasicek+averaged."""
    name, plus, observed = text.partition("+")
    seen = measurement(observed) if plus else None
    return jd.StateSpace(by_name(name), seen) if seen else by_name(name)


def candidates(lists: list[str] | None) -> list[Any]:
    """Each once, from texts that have commas between the names."""
    names = [name for text in lists or [USUAL] for name in text.split(",")]
    return list(dict.fromkeys(map(candidate, dict.fromkeys(names))))
