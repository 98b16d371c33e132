"""Planning a study: assumed parameters, designs of other sizes, and power by simulation."""
