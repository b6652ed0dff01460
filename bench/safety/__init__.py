"""What keeps the cells safe, whatever becomes of the controller."""
