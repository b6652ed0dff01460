"""The control loop, and its parts."""
