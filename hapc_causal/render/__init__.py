"""Facts and tables as text, HTML and plots."""
