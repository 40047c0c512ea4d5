"""Presentation of results: descriptions, terminal summaries, plots and HTML reports."""
