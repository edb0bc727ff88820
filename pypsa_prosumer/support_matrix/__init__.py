"""What each part of the package does with each input: handles it, needs it not, or refuses it."""

from pypsa_prosumer.support_matrix.networks import refused

__all__ = ["refused"]
