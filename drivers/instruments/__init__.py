"""One module for each driver name."""
