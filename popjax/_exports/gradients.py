from popjax.measures.sensitivity import Sensitivity

__all__ = ["Sensitivity"]
