"""Options as given, settings as chosen, and every tuned constant with its reason."""
