"""The numerical core. It sees arrays only, with rows or levels on the last axis."""
