"""OPES, the Kolmogorov bias and walls, and the one force that carries them."""

from .effective import Bias
from .observer import BiasReporter
from .opes import Opes
from .terms import Kolmogorov, Wall

__all__ = ["Bias", "BiasReporter", "Kolmogorov", "Opes", "Wall"]
