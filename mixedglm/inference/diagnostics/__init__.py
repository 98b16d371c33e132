"""How well a model fits, and what is doubtful about it."""
