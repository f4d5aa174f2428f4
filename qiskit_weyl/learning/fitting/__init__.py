"""From counts to channels."""
