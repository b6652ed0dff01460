"""Other instruments' files, and plain tables, in three steps.

1. `reshaping` makes the table one scan a row.
2. `columns` gives each column its use, by what `names` reads in its heading and by what its first
   rows hold: `clock_columns`, `voltages`, `current_columns`. `omissions` says what is lacking.
3. `importing` reads the rows once, and has `clock`, `unused_inputs`, `current`, `cell_currents`
   and `charge` settle what takes the whole file to know.

What is true of one maker's files alone is in `makers`."""
