"""The errors of a campaign: how large they are, and what they have in common."""
