"""From a design to a fit: the likelihood that suits it, its maximum, and what follows from that directly."""
