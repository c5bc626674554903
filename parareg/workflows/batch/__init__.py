"""What sweeps, series and templates share: many registrations, run once on groups of ranks."""
