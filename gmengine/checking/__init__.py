"""Whether a model is any good: residuals, and back-tests of its forecasts."""
