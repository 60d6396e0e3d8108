"""Results: their summaries, their run sheets and their files."""
