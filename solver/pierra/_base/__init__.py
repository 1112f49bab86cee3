"""What every layer uses: errors, checked arrays, labelled tables, records and descriptions."""
