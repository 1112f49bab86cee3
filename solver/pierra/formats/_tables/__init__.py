"""Readers of tables as people and spreadsheets save them: cells, headers, labels and numbers."""
