"""Other instruments' files, and plain tables. `names` says what a column might be, `columns`
chooses, and `importing` reads the rows once and has `clock`, `current` and `charge` settle what
takes the whole file to know."""
