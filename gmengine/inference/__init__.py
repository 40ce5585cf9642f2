"""Running a plan: exact passes, decoding, forecasts and samples."""
