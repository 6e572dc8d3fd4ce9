"""pseu-BIC, and the searches by it and by the evidence."""
