"""A design language for survey experiments.

>>> import resem_dsl as rd
>>> rd.Survey(rd.SRS(400) | rd.mahalanobis("meals") <= rd.accept(0.01)) >> rd.Assign(rd.CRE(160))
Survey(SRS(400) | mahalanobis(meals) <= accept(0.01))
>> Assign(CRE(160))

The names in `__all__` are the public interface. The modules beneath are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from resem_dsl.version import __version__ as __version__

# Each name is imported on first use, so that importing the package loads nothing heavy.
_EXPORTS = {
    "errors": (
        "DataError",
        "DesignError",
        "NoAcceptableDraw",
        "ParseError",
        "RecordError",
        "ResemError",
        "ResemWarning",
    ),
    "data.examples": ("example_data",),
    "data.reading": ("read_table",),
    "language.covariates": ("Covariates", "categorical", "filled"),
    "language.criteria": ("accept", "mahalanobis"),
    "language.design": ("Adjust", "Assign", "Design", "Survey", "single_stage"),
    "language.mechanisms": ("CRE", "SRS", "GreedyPairSwitch"),
    "language.parser": ("load_design", "parse"),
    "laws.limit": ("LimitLaw", "limit_law"),
    "sampling.draw": ("Draw",),
    "symbolic.derivation": ("Derivation", "derive"),
    "symbolic.theory": ("Theory",),
    "inference.analysis": ("analyze",),
    "inference.estimate": ("Estimate",),
    "inference.randomization": ("RandomizationTest", "randomization_test"),
    "planning.diagnosis": ("Diagnosis",),
    "planning.comparison": ("compare",),
    "planning.plan": ("Plan", "compile_design"),
    "planning.power": ("minimum_detectable_effect", "power", "power_curve", "sample_size"),
    "planning.thresholds": ("threshold_advice",),
    "output.plots": ("plot",),
    "output.record": ("Record", "load_record", "record"),
    "output.report": ("report",),
    "output.verification": ("verify",),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'resem_dsl' has no attribute {name!r}", name=name)
    value = getattr(importlib.import_module(f"resem_dsl.{_MODULE_OF[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
