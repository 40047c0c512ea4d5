"""Compile, simulate and tune sequences for Rydberg tweezer annealers.

The names in `__all__` are the whole public interface; every submodule is private.
"""

import lazy_loader

__version__ = "0.4.0"

# The stub lists the public names. Loading them on first use keeps the command line quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
