"""Graphs of loops that switch."""
