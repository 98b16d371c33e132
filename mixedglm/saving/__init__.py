"""Saved fits: a ZIP file of one JSON document and NumPy arrays. `docs/saving.md` describes the format."""
