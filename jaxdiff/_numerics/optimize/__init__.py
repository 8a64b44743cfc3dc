"""Minimising in a trust region, with curvature from Hessians or from gradients."""
