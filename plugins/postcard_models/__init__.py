"""Prognostic models that are not trained in this process: saved ones, and those of other libraries."""

from postcard_models.outside_models import predict_with
from postcard_models.storage import MAX_BYTES, Stored, freeze, read

__all__ = ["MAX_BYTES", "Stored", "freeze", "predict_with", "read"]
