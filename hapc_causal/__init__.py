"""Highly adaptive principal-component learners and cross-fitted causal estimates."""
