"""Results as people read them: summaries, cautions and pages."""
