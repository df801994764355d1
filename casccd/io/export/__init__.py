"""Designs for other tools: python-control, MATLAB and C."""
