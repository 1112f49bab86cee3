"""Pictures of results. matplotlib is an extra, imported on first use."""
