"""Operator-ADI balanced truncation, its refinements and its report."""
