from popjax.analysis.discretise import to_leslie
from popjax.families.age.family import AgeStructured

__all__ = ["AgeStructured", "to_leslie"]
