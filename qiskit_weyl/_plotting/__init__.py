"""What the plots share: their style, and the picture of a device."""
