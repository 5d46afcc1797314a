from popjax.families.flow import Flow

__all__ = ["Flow"]
