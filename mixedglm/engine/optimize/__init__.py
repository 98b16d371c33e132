"""The parameter vector, and the search for the minimum of an objective."""
