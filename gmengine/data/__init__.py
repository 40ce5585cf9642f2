"""From the forms in which users hold data to the one form that the engine reads."""
