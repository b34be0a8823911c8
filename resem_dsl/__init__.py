"""A design language for survey experiments.

>>> import resem_dsl as rd
>>> rd.Survey(rd.SRS(400) | rd.mahalanobis("meals") <= rd.accept(0.01)) >> rd.Assign(rd.CRE(160))
Survey(SRS(400) | mahalanobis(meals) <= accept(0.01))
>> Assign(CRE(160))

The names in `__all__` are the public interface. The modules beneath are not.
"""

import lazy_loader as _lazy_loader

# The names are listed in __init__.pyi. Importing the package loads none of their modules.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
