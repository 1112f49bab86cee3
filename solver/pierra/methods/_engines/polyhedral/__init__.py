"""The engine for linear sets that can be factorised: interior-point and Newton steps."""
