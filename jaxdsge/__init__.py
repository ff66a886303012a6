"""Solve, estimate and compare nonlinear dynamic equilibrium models with JAX."""

import lazy_loader as _lazy_loader

from jaxdsge.backend.startup import start as _start

_start()  # Before anything can start JAX's backend.

__version__ = "0.2.0"
# The public names are in __init__.pyi. Importing them late lets a command start at once.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
