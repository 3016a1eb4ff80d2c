"""Pictures of fits and templates."""
