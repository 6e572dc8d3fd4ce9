"""Tables and reports as text, HTML, LaTeX, CSV, Markdown and Word. They know no statistics."""
