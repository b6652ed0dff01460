"""Tables as people and instruments save them. Every table that we read goes this one way:
`opening` splits a file into cells, `finding` finds the header, `table` turns rows into numbers."""

from recordings.tables.loads import read_columns

__all__ = ["read_columns"]
