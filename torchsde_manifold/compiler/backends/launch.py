"""The former home of `Launch`."""

from .protocol import Launch

__all__ = ["Launch"]
