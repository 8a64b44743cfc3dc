"""Estimate continuous-time models from discrete data: write a drift and a diffusion."""

import lazy_loader as _lazy_loader

from jaxdiff._runtime import startup as _startup

_startup.use_double_precision()
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
