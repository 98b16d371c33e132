"""One model fitted to many responses: the fits, their tables, and permutation tests."""
