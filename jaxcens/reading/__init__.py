"""From files and frames to a sample."""
