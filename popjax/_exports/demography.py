from popjax.measures.demography import Demography

__all__ = ["Demography"]
