"""Recorded disturbances, read as people and loggers write them."""
