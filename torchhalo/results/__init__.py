"""What a fit gives back: its numbers, DF, draws, grid, report and files."""
