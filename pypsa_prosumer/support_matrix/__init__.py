"""Whether each part of the package handles an input, has no need of it, or refuses it."""

from pypsa_prosumer.support_matrix.networks import refused

__all__ = ["refused"]
