"""What the user says of how levels are related, read into labels and a `RelatedLevels`."""
