"""Tables: the one reader, tables of designs, and results."""
