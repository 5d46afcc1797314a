from popjax.fitting.census import Census, read_census

__all__ = ["Census", "read_census"]
