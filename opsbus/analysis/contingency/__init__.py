"""Full AC contingency analysis."""
