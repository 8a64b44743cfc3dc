"""Sums over a hidden state with finitely many values: regimes, or the nodes of a grid."""
