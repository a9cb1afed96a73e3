"""What every statistic builds on: its interface, its configuration and the counts."""
