"""Live diagnosis and views, kept apart from the control loop."""
