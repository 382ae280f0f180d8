"""The result, its summaries, diagnostics and plots."""
