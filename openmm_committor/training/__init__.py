"""Fitting the committor to weighted frames."""

from ..settings.method import TrainingSettings
from .dataset import Dataset
from .trainer import Fit, measure_k, train

__all__ = ["Dataset", "Fit", "TrainingSettings", "measure_k", "train"]
