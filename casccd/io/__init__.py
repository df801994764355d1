"""Model loading, result files, signal files, python-control and export."""
