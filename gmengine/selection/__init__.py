"""Choosing among models, and using them: comparison, classification, anomalies and rotation."""
