"""The paper's fits: scores and a response to coefficient paths and their held-out risks."""
