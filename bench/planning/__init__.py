"""From an experiment and a bench to a checked plan, before anything is energised."""
