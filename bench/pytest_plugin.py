"""Fixtures that let a lab write fault-injection checks as ordinary tests."""
