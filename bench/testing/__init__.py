"""What the pytest plugin hands to a lab's tests."""
