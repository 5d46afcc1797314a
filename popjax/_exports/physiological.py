from popjax.families.physiological.model import Physiological

__all__ = ["Physiological"]
