"""The cheapest pipes that keep a water network at pressure. All of the Python API is in SI units.

The names in `__all__` are the public interface; the submodules are not. They are listed in
`__init__.pyi`, beside this file. Each loads on first use, so that importing the package is quick
and changes nothing global.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
