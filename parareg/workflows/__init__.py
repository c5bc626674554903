"""What a user asks for: one pair, a sweep, a demo."""
