"""Closed forms for a model that is a monotone map of another."""

import abc
from typing import Any

from jax import Array

from jaxdiff._laws.law import Law
from jaxdiff._laws.maps import Map, MappedLaw
from jaxdiff._models.diffusion import POSITIVE, Diffusion, is_valid


class Mapped(Diffusion):
    """A positive process X for which `_map()(X)` follows `_base()`."""

    domain = POSITIVE

    @abc.abstractmethod
    def _base(self) -> Any: ...

    @abc.abstractmethod
    def _map(self) -> Map: ...

    def _law(self, dt: Array, t0: Array) -> Law:
        return MappedLaw(self._base()._law(dt, t0), self._map())

    def _is_valid(self) -> Array:
        return is_valid(self._base())
