"""From formula text and a table to a frozen design."""
