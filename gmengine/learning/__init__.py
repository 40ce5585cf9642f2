"""The EM driver, its starts and its acceleration."""
