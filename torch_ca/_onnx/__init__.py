"""Fitted models as ONNX graphs, for serving without torch."""
