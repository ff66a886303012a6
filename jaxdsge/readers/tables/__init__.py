"""From the cells of a data file to a table with dates."""
