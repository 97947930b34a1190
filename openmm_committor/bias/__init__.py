"""OPES, the Kolmogorov bias and walls, and the one force that carries them."""

from .effective import Bias
from .opes import Opes
from .reporter import BiasReporter
from .terms import Kolmogorov, Wall

__all__ = ["Bias", "BiasReporter", "Kolmogorov", "Opes", "Wall"]
