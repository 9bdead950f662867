"""Prognostic models that are not trained in this process: saved ones, and those of other libraries."""

from postcard_models.outside_models import predict_with
from postcard_models.storage import Stored, freeze, read, write

__all__ = ["Stored", "freeze", "predict_with", "read", "write"]
